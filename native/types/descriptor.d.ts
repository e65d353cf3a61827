export interface Descriptors {
  /** A close-on-exec copy. */
  duplicate(fd: number): number
  /** Makes `target`, which stays its owner's, a close-on-exec copy of `fd`. */
  duplicateOnto(fd: number, target: number): number
  /** `O_RDONLY`, `O_WRONLY` or `O_RDWR`. */
  accessMode(fd: number): number
  close(fd: number): number
  /** Stops the addon from closing the descriptor when this thread ends: someone else owns it now. */
  disown(fd: number): number
}
