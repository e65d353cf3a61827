export interface Loop {
  /** `ready` gets the events, or -1 after an error on the descriptor, which also stops the watch. */
  openWatcher(fd: number, ready: (events: number) => void): number
  /** 1 is readable, 2 writable. Level-triggered, and it does not keep the process alive. */
  watch(fd: number, events: number): number
  /** Must come before the descriptor is closed. */
  closeWatcher(fd: number): void
  /** Counted: each `true` needs its `false`. */
  keepAlive(alive: boolean): void
  /** Whether the loop would not block on its next turn: an immediate is queued, say. Always true outside Node. */
  loopHasWork(): boolean
  /** Whether the machine has a CPU for each thread that wants one now. */
  hasCpusEnough(): boolean
  /** Whether a write or a job of the thread pool is under way, and so may hold a raw pointer to an array. */
  loopHasRequests(): boolean
  yieldCpu(): void
  /**
   * Waits up to `micros` for `words[index]` to be other than 0, and gives the microseconds that it took. Those are
   * negative if it stopped because the event loop has input. With `yieldsCpu` it also stops once another thread has
   * run, whose time it leaves out. Only while `loopHasWork` is false.
   */
  spinOnWord(words: Int32Array, index: number, micros: number, yieldsCpu: boolean): number
}
