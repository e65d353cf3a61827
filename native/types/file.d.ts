/** Use these on a descriptor from the addon, which Deno's `node:fs` refuses. */
export interface Files {
  fileSize(fd: number): number
  /** 0 once the file's name has been removed. */
  linkCount(fd: number): number
  resize(fd: number, size: number): number
  /** Gives how many bytes it read. */
  readAt(fd: number, into: Uint8Array, position: number): number
  /** Gives how many bytes it wrote. */
  writeAt(fd: number, bytes: Uint8Array, position: number): number
  /** `fchmod`, which Node's permission model denies to `node:fs`. */
  changeMode(fd: number, mode: number): number
}
