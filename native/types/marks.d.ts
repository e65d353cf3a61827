export interface Marks {
  /** Opens a file or directory, which is only read. */
  openForMarks(path: string): number
  /** Marks one offset until the descriptor closes. Many may mark the same one. */
  mark(fd: number, offset: number): number
  /** 1 if another descriptor, of any process, marks that offset. */
  isMarked(fd: number, offset: number): number
}
