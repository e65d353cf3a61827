/** Names have no leading `/`, and must hold no NUL. Descriptors are non-blocking. */
export interface PosixQueues {
  /** With exactly this mode, whatever the umask. */
  mqCreate(name: string, mode: number, depth: number, messageSize: number): number
  mqOpen(name: string): number
  mqUnlink(name: string): number
  mqDepth(fd: number): number
  mqMessageSize(fd: number): number
  mqCount(fd: number): number
  mqSend(fd: number, bytes: Uint8Array, start: number, end: number): number
  mqReceive(fd: number, target: Uint8Array): number
  /** The folder of all queues, whether or not it is mounted. Needs `CAP_SYS_ADMIN`. */
  mqOpenFolder(): number
}

/**
 * A queue is known by its doorbell, a descriptor that JavaScript watches, and closes after `bipcDetach`. Side 0 receives
 * and side 1 sends. A broken queue gives `-EBADMSG` (corrupt), `-EOWNERDEAD` (its lock's owner) or `-EFAULT` (truncated).
 */
export interface BipcQueues {
  bipcBytes(depth: number, messageSize: number): number
  /** Given a shape, it sets the file up first. `-EAGAIN` while the creator has not finished. */
  bipcAttach(
    fd: number,
    depth?: number,
    messageSize?: number,
  ): { readonly doorbell: number; readonly depth: number; readonly messageSize: number } | number
  bipcSend(doorbell: number, bytes: Uint8Array, start: number, end: number): number
  bipcReceive(doorbell: number, target: Uint8Array): number
  bipcCount(doorbell: number): number
  /** `-EAGAIN`: the doorbell will ring; call this again after every ring. `-EBUSY`: the queue is locked. */
  bipcWatch(doorbell: number, side: 0 | 1): number
  bipcUnwatch(doorbell: number, side: 0 | 1): number
  /** Takes one ring off the doorbell. */
  bipcAnswer(doorbell: number): number
  /** Asks the queue's threads to end. True once they have. */
  bipcStop(doorbell: number): boolean
  /** Unmaps the queue, and frees any thread that is stuck in it. */
  bipcDetach(doorbell: number): void
}
