export interface Descriptors {
  /** A close-on-exec copy. */
  duplicate(fd: number): number
  close(fd: number): number
  /** Stops the addon from closing the descriptor when this thread ends: someone else owns it now. */
  disown(fd: number): number
}
