import { performance } from "node:perf_hooks"
import { Backoff } from "./Backoff.ts"
import { enlist, type Spinning } from "./spinner.ts"
import { stepAside } from "./stepAside.ts"
import { thread } from "./thread.ts"

export interface Spinnable {
  /** Whether there is input, or a failure. */
  check(): boolean
  notify(): void
  /** Asks to be notified by the event loop. True if input came first, in which case it may not be. */
  sleep(): boolean
  /** Takes that back, which saves the peer a system call. */
  stayAwake(): void
}

/** Longer than a sleeping peer takes to wake, or two sleepers would never start spinning. */
const PROBE_MILLIS = 0.06
/** What a message saves by being spun for. Savings buy longer spins, which ride out the peer's garbage collections. */
const SAVED_MILLIS = 0.02
/** After a run of fruitless spins, only one wait in this many tries again. */
const MAX_BACKOFF = 255
const LINGER_MILLIS = 0.02
/** However busy the other pipes keep the spinner, a silent one is not polled for longer than this. */
const LONGEST_LISTED_MILLIS = 2

/** Decides, wait by wait, whether one pipe spins or sleeps: it spins only while that has been paying off. */
export class Spin implements Spinning {
  readonly target: Spinnable
  lingersUntil = 0
  readonly #longestMillis: number
  readonly #backoff = new Backoff(MAX_BACKOFF)
  #listed = false
  /** 0 until the spinner first reads the clock for this wait. */
  #since = 0
  #wastedBefore = 0
  #savedMillis = 0
  /** The input was there before the spinner looked, so the hit says nothing for spinning. */
  #isUnearned = false

  constructor(target: Spinnable, longestMillis: number) {
    this.target = target
    this.#longestMillis = longestMillis
  }

  /** Has the target notified, later, once it has input. */
  wait(): void {
    this.#since = 0
    if (this.#listed) return
    if (this.#longestMillis === 0 || this.#backoff.skips()) return this.sleep()
    this.target.stayAwake()
    this.#list(false)
  }

  /** The same without spinning, for input that nobody expects soon. */
  sleep(): void {
    if (!this.#listed && this.target.sleep()) this.#list(true)
  }

  /**
   * For a reader that has caught up with a writer in mid-flow. Following at its heels would pull each cache line away
   * while it is being written, and slow the writer to a third.
   */
  linger(): void {
    if (this.#longestMillis > 0) this.lingersUntil = performance.now() + LINGER_MILLIS
  }

  get isLingering(): boolean {
    if (this.lingersUntil !== 0 && performance.now() >= this.lingersUntil) this.lingersUntil = 0
    return this.lingersUntil !== 0
  }

  hit(): void {
    this.#listed = false
    if (!this.#isUnearned) {
      const spent = this.#since === 0 ? 0 : thread.wastedMillis - this.#wastedBefore
      this.#savedMillis = Math.max(0, Math.min(this.#savedMillis + SAVED_MILLIS - spent, this.#longestMillis))
      this.#backoff.succeeded()
    }
    this.target.notify()
  }

  givesUp(now: number): boolean {
    if (this.#since === 0) {
      this.#since = now
      this.#wastedBefore = thread.wastedMillis
    }
    const budget = Math.min(PROBE_MILLIS + this.#savedMillis, this.#longestMillis)
    if (thread.wastedMillis - this.#wastedBefore < budget && now - this.#since < LONGEST_LISTED_MILLIS) return false
    this.#savedMillis = 0
    if (budget > 0 && !this.target.check() && stepAside(now)) {
      this.#since = 0
      this.#backoff.reset()
      return false
    }
    if (this.target.sleep()) return false
    this.#listed = false
    this.#backoff.failed()
    return true
  }

  #list(isUnearned: boolean): void {
    this.#listed = true
    this.#isUnearned = isUnearned
    this.#since = 0
    enlist(this)
  }
}
