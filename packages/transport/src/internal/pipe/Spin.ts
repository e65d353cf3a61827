import { performance } from "node:perf_hooks"
import { Backoff } from "./Backoff.ts"
import { courtesy } from "./courtesy.ts"
import { enlist, type Spinning } from "./spinner.ts"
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
/** Long enough for a peer to wake on an idle CPU, and to answer from cold caches. */
export const PATIENT_MILLIS = 0.25
/** A pipe that wakes late finds its next message soon after. So the first hits after a sleep say nothing for spinning. */
const HITS_TO_PROVE = 8
const LINGER_MILLIS = 0.02
/** However busy the other pipes keep the spinner, a silent one is not polled for longer than this. */
const LONGEST_LISTED_MILLIS = 2

/** Decides, wait by wait, whether one pipe spins or sleeps: it spins only while that has been paying off. */
export class Spin implements Spinning {
  readonly target: Spinnable
  lingersUntil = 0
  readonly #longestMillis: number
  readonly #backoff = new Backoff(MAX_BACKOFF)
  readonly #patience = new Backoff(MAX_BACKOFF)
  #isPatient = false
  #listed = false
  /** 0 until the spinner first reads the clock for this wait. */
  #since = 0
  #wastedBefore = 0
  #savedMillis = 0
  #hitsToProve = 0
  /** The input was there before the spinner looked, so the hit says nothing for spinning. */
  #isUnearned = false

  constructor(target: Spinnable, longestMillis: number) {
    this.target = target
    this.#longestMillis = longestMillis
  }

  /** Has the target notified, later, once it has input. */
  wait(): void {
    if (this.#isPatient) return
    this.#since = 0
    if (this.#listed) return
    if (this.#longestMillis === 0 || this.#backoff.skips()) return this.sleep()
    this.target.stayAwake()
    this.#list(false)
  }

  /** `wait`, for the answer to a lone request. Staying awake until its peer has woken saves one wake-up of two. */
  expectAnswer(): void {
    if (this.#longestMillis === 0 || this.#patience.skips()) return this.wait()
    this.#isPatient = true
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
    if (this.#isPatient) this.#patience.succeeded()
    this.#isPatient = false
    if (!this.#isUnearned) {
      const spent = this.#since === 0 ? 0 : thread.wastedMillis - this.#wastedBefore
      this.#savedMillis = Math.max(0, Math.min(this.#savedMillis + SAVED_MILLIS - spent, this.#longestMillis))
      if (this.#hitsToProve > 0) this.#hitsToProve--
      else this.#backoff.succeeded()
    }
    this.target.notify()
  }

  givesUp(now: number): boolean {
    if (this.#since === 0) {
      this.#since = now
      this.#wastedBefore = thread.wastedMillis
    }
    const isOverdue = this.#millisLeft(now) <= 0
    if (!isOverdue && !courtesy.wantsOwnCpu) return false
    if (isOverdue && this.#isPatient) this.#patience.failed()
    if (isOverdue) this.#savedMillis = 0
    this.#isPatient = false
    if (this.target.sleep()) return false
    this.#listed = false
    if (!isOverdue) return true
    this.#backoff.failed()
    this.#hitsToProve = HITS_TO_PROVE
    return true
  }

  isPastProbing(now: number): boolean {
    return this.#isPatient && now - this.#since >= PROBE_MILLIS
  }

  spinNatively(now: number, yieldsCpu: boolean): number | undefined {
    if (now < this.lingersUntil) return undefined
    return this.target.spinNatively(Math.ceil(Math.min(this.#millisLeft(now), thread.sliceEnd - now) * 1000), yieldsCpu)
  }

  #millisLeft(now: number): number {
    const listedMillis = now - this.#since
    const budget = Math.min(PROBE_MILLIS + this.#savedMillis, this.#longestMillis)
    const left = Math.min(budget - (thread.wastedMillis - this.#wastedBefore), LONGEST_LISTED_MILLIS - listedMillis)
    // Without yielding, it might keep that very peer from running.
    if (!this.#isPatient || !courtesy.mayYield) return left
    return Math.max(left, Math.min(PATIENT_MILLIS, this.#longestMillis) - listedMillis)
  }

  #list(isUnearned: boolean): void {
    this.#listed = true
    this.#isUnearned = isUnearned
    this.#since = 0
    enlist(this)
  }
}
