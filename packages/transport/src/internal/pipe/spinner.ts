// One loop spins for every pipe of this thread, so that many pipes cost no more than one and none starves another.
import { native } from "#native"
import { performance } from "node:perf_hooks"
import { takeMessageCount, turnIsDue } from "./turn.ts"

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
const SWEEPS_PER_LOOK = 16
const LINGER_MILLIS = 0.02
const MOVE_INTERVAL_MILLIS = 1
/** A CPU of our own is worth moving for only amid traffic this dense. A lone message is quicker on a shared one. */
const DENSE_MESSAGES = 16
const DENSE_MILLIS_PER_MESSAGE = 0.075
/** However busy the other pipes keep the spinner, a silent one is not polled for longer than this. */
const LONGEST_LISTED_MILLIS = 2

const spinning: Array<Spin> = []
let scheduled = false
let lastMiss = 0
let nextMove = 0
/** A clock that runs only while we spin in vain. Time spent serving one pipe is no waste for the others. */
let wasted = 0

/**
 * Linux often wakes a process on the waker's CPU. Two that take turns then stay there, where spinning only keeps the
 * peer from answering, and nothing looks unbalanced to the scheduler. So we step aside ourselves.
 */
const stepAside = (now: number): boolean => {
  const messages = takeMessageCount()
  const isDense = messages >= DENSE_MESSAGES && now - lastMiss < messages * DENSE_MILLIS_PER_MESSAGE
  lastMiss = now
  if (!isDense || now < nextMove) return false
  nextMove = now + MOVE_INTERVAL_MILLIS
  return native.leaveSharedCpu()
}

/** Decides, wait by wait, whether one pipe spins or sleeps: it spins only while that has been paying off. */
export class Spin {
  readonly target: Spinnable
  /** The spinner leaves the target alone until then. */
  lingersUntil = 0
  readonly #longestMillis: number
  #listed = false
  /** 0 until the spinner first reads the clock for this wait. */
  #since = 0
  #wastedBefore = 0
  #savedMillis = 0
  #backoff = 0
  #sleepsLeft = 0

  constructor(target: Spinnable, longestMillis: number) {
    this.target = target
    this.#longestMillis = longestMillis
  }

  /** Has the target notified, later, once it has input. */
  wait(): void {
    this.#since = 0
    if (this.#listed) return
    if (this.#longestMillis === 0) return this.sleep()
    if (this.#sleepsLeft > 0) {
      this.#sleepsLeft--
      return this.sleep()
    }
    this.target.stayAwake()
    this.#list()
  }

  /** The same without spinning, for input that nobody expects soon. */
  sleep(): void {
    if (!this.#listed && this.target.sleep()) this.#list()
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
    const spent = this.#since === 0 ? 0 : wasted - this.#wastedBefore
    this.#savedMillis = Math.max(0, Math.min(this.#savedMillis + SAVED_MILLIS - spent, this.#longestMillis))
    this.#listed = false
    this.#backoff >>= 1
    this.target.notify()
  }

  /** True if the time is up and the target now sleeps. */
  givesUp(now: number): boolean {
    if (this.#since === 0) {
      this.#since = now
      this.#wastedBefore = wasted
    }
    const budget = Math.min(PROBE_MILLIS + this.#savedMillis, this.#longestMillis)
    if (wasted - this.#wastedBefore < budget && now - this.#since < LONGEST_LISTED_MILLIS) return false
    this.#savedMillis = 0
    if (budget > 0 && !this.target.check() && stepAside(now)) {
      this.#since = this.#backoff = 0
      return false
    }
    if (this.target.sleep()) return false
    this.#listed = false
    this.#sleepsLeft = this.#backoff
    this.#backoff = Math.min(this.#backoff * 2 + 1, MAX_BACKOFF)
    return true
  }

  #list(): void {
    this.#listed = true
    this.#since = 0
    spinning.push(this)
    if (scheduled) return
    scheduled = true
    runAfterMicrotasks()
  }
}

const unlist = (index: number): void => {
  const last = spinning.pop()!
  if (index < spinning.length) spinning[index] = last
}

/** Backwards, so that a pipe which waits again from within `hit` is not served twice. */
const sweep = (now: number): boolean => {
  let found = false
  for (let index = spinning.length - 1; index >= 0; index--) {
    const spin = spinning[index]!
    if (now < spin.lingersUntil || !spin.target.check()) continue
    unlist(index)
    spin.hit()
    found = true
  }
  return found
}

const giveUpOverdue = (now: number): void => {
  for (let index = spinning.length - 1; index >= 0; index--) if (spinning[index]!.givesUp(now)) unlist(index)
}

/** Returns how to go on, if any pipe still waits. */
const spinOnce = (): (() => void) => {
  for (let before = 0, now = 0; ; before = now) {
    now = performance.now()
    if (before !== 0) wasted += now - before
    if (turnIsDue(now)) return runAfterTurn
    giveUpOverdue(now)
    if (spinning.length === 0 || sweep(now)) return runAfterMicrotasks
    // A queued fiber may be about to send the very request whose answer we are waiting for.
    if (native.loopHasWork()) return runAfterTurn
    for (let left = SWEEPS_PER_LOOK; left > 0; left -= spinning.length) if (sweep(now)) return runAfterMicrotasks
  }
}

const run = (): void => {
  let next = runAfterTurn
  try {
    next = spinOnce()
  } finally {
    scheduled = spinning.length > 0
    if (scheduled) next()
  }
}

const resolved = Promise.resolve()
const runOnTick = (): void => process.nextTick(run)
// A tick queued from a microtask runs only once all microtasks have, so promise chains never wait for a spin.
const runAfterMicrotasks = (): void => void resolved.then(runOnTick)
const runAfterTurn = (): void => void setImmediate(run)
