import { clearTimeout, setTimeout } from "#core/internal"
import { performance } from "node:perf_hooks"

/** Signs of life that read the clock between two looks. Past these, the timer looks often instead. */
const TIMED_SIGNS = 16
const FREQUENT_LOOKS = 8
/** A look that is late by this share of the period shows that we stood still ourselves. */
const LATE = 0.01

export interface Watched {
  /** Whether input is read as it comes, so that a sign of life is noted when it is given. */
  readonly isListening: boolean
  /** Reads input first: our own event loop may be what was silent. True if some waits unread. */
  hasUnread(): boolean
  timedOut(millis: number): void
}

/** Tells when a peer has been silent for a period. A busy pipe seldom reads the clock, and a quiet one seldom wakes. */
export class IdleTimer {
  readonly #watched: Watched
  readonly #millis: number
  #timer: NodeJS.Timeout | undefined = undefined
  #lastSign = performance.now()
  #timedSignsLeft = TIMED_SIGNS
  #due = 0
  #hadGrace = false
  #isStopped = false

  constructor(watched: Watched, millis: number) {
    this.#watched = watched
    this.#millis = millis
    this.#lookIn(millis / FREQUENT_LOOKS)
  }

  noteSign(): void {
    if (this.#timedSignsLeft === 0) return
    this.#lastSign = performance.now()
    if (--this.#timedSignsLeft === 0) this.#lookIn(this.#millis / FREQUENT_LOOKS)
  }

  stop(): void {
    this.#isStopped = true
    clearTimeout(this.#timer)
  }

  #lookIn(millis: number): void {
    clearTimeout(this.#timer)
    this.#due = performance.now() + millis
    if (!this.#isStopped) this.#timer = setTimeout(() => this.#look(), Math.ceil(millis)).unref()
  }

  #look(): void {
    // Taken first, so that a stall after the input was read is not put down to the peer.
    const now = performance.now()
    if (this.#watched.hasUnread() || this.#timedSignsLeft === 0) this.#lastSign = performance.now()
    this.#timedSignsLeft = TIMED_SIGNS
    const left = this.#millis - Math.max(0, now - this.#lastSign)
    // Whatever stopped us, such as a paused container, may have stopped the peer too.
    const givesGrace = left <= 0 && !this.#hadGrace && now - this.#due > Math.max(2, this.#millis * LATE)
    this.#hadGrace = givesGrace
    if (givesGrace) this.#lookIn(this.#millis / 2)
    else if (left <= 0) this.#watched.timedOut(this.#millis)
    else this.#lookIn(this.#watched.isListening ? left : Math.min(left, this.#millis / FREQUENT_LOOKS))
  }
}
