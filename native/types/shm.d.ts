/** Names have no leading `/`. One that holds a `/` or a NUL gives `-EINVAL`. */
export interface SharedObjects {
  /** An empty object with exactly this mode, whatever the umask; `-EEXIST` if the name is taken. */
  shmCreate(name: string, mode: number): number
  shmOpen(name: string, writable: boolean): number
  shmUnlink(name: string): number
  /** Commits the range, and extends the file to its end. */
  fallocate(fd: number, offset: number, size: number): number
}
