import { performance } from "node:perf_hooks"
import { Backoff } from "./Backoff.ts"
import { Patience, PATIENT_MILLIS } from "./Patience.ts"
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
  /** `native.spinOnWord` on the memory that `check` looks at. Undefined if there is none. */
  spinNatively(micros: number, yieldsCpu: boolean): number | undefined
}

/** Longer than a sleeping peer takes to wake, or two sleepers would never start spinning. */
const PROBE_MILLIS = 0.06
/** What a message saves by being spun for. Savings buy longer spins, which ride out the peer's garbage collections. */
const SAVED_MILLIS = 0.02
/** After a run of fruitless spins, only one wait in this many tries again. */
const MAX_BACKOFF = 255
/** An answer in dense traffic comes sooner, and giving way would delay it. */
const HASTY_MILLIS = 0.02
const LINGER_MILLIS = 0.02
/** However busy the other pipes keep the spinner, a silent one is not polled for longer than this. */
const LONGEST_LISTED_MILLIS = 2

/** Decides, wait by wait, whether one pipe spins or sleeps: it spins only while that has been paying off. */
export class Spin implements Spinning {
  readonly target: Spinnable
  lingersUntil = 0
  readonly #longestMillis: number
  readonly #backoff = new Backoff(MAX_BACKOFF)
  readonly #patience = new Patience()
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
    if (this.#patience.isOn) return
    this.#since = 0
    if (this.#listed) return
    if (this.#longestMillis === 0 || this.#backoff.skips()) return this.sleep()
    this.target.stayAwake()
    this.#list(false)
  }

  /** `wait`, for the answer to a lone request. */
  expectAnswer(): void {
    if (this.#longestMillis === 0 || !this.#patience.begin()) return this.wait()
    this.#since = 0
    if (this.#listed) return
    this.target.stayAwake()
    this.#list(false)
  }

  /** `wait` without spinning, for input that nobody expects soon. */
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
    const spent = this.#since === 0 ? 0 : thread.wastedMillis - this.#wastedBefore
    this.#patience.end(true, spent)
    if (!this.#isUnearned) {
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
    if (this.#millisLeft(now) > 0) return false
    this.#patience.end(false, thread.wastedMillis - this.#wastedBefore)
    this.#savedMillis = 0
    if (this.#longestMillis > 0 && !this.target.check() && stepAside(now)) {
      this.#since = 0
      this.#backoff.reset()
      return false
    }
    if (this.target.sleep()) return false
    this.#listed = false
    this.#backoff.failed()
    return true
  }

  givesWay(now: number): boolean {
    return this.#patience.isOn && now - this.#since >= HASTY_MILLIS
  }

  spinNatively(now: number): number | undefined {
    if (now < this.lingersUntil) return undefined
    const millis = Math.min(this.#millisLeft(now), thread.sliceEnd - now)
    return this.target.spinNatively(Math.ceil(millis * 1000), this.#patience.isOn || now < thread.yieldsUntil)
  }

  #millisLeft(now: number): number {
    const listedMillis = now - this.#since
    const budget = Math.min(PROBE_MILLIS + this.#savedMillis, this.#longestMillis)
    const left = Math.min(budget - (thread.wastedMillis - this.#wastedBefore), LONGEST_LISTED_MILLIS - listedMillis)
    return this.#patience.isOn ? Math.max(left, Math.min(PATIENT_MILLIS, this.#longestMillis) - listedMillis) : left
  }

  #list(isUnearned: boolean): void {
    this.#listed = true
    this.#isUnearned = isUnearned
    this.#since = 0
    enlist(this)
  }
}
