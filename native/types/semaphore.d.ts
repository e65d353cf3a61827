export interface Semaphores {
  /** Runs `body` holding the semaphore, which is created if absent. `-EAGAIN` if another process holds it. */
  tryWithSemaphore(name: string, mode: number, body: () => void): number
}
