/** Spaces out tries of something that has not been paying off. Each failure in a row doubles the tries left out. */
export class Backoff {
  readonly #most: number
  #gap = 0
  #left = 0

  constructor(most: number) {
    this.#most = most
  }

  /** Whether to leave this try out. */
  skips(): boolean {
    if (this.#left === 0) return false
    this.#left--
    return true
  }

  succeeded(): void {
    this.#gap >>= 1
  }

  failed(): void {
    this.#left = this.#gap
    this.#gap = Math.min(this.#gap * 2 + 1, this.#most)
  }
}
