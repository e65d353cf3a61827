export interface Semaphores {
  /** Runs `body` holding the semaphore, which is created if absent. `-EAGAIN` if another process holds it. */
  tryWithSemaphore(name: string, mode: number, body: () => void): number
  /** Likewise adds 1 to the aligned 32-bit number at the start of `counter`, and gives the sum. */
  tryCountWithSemaphore(name: string, mode: number, counter: Uint8Array): number
}
