// One loop spins for every pipe of this thread, so that many pipes cost no more than one and none starves another.
import { native } from "#native"
import { performance } from "node:perf_hooks"
import { turnIsDue } from "./turn.ts"

export interface Spinnable {
  /** Whether there is input, or a failure. */
  check(): boolean
  notify(): void
  /** Asks to be notified by the event loop. True if input came first, in which case it may not be. */
  sleep(): boolean
  /** Takes that back, which saves the peer a system call. */
  stayAwake(): void
}

/** After a run of fruitless spins, only one wait in this many tries again. */
const MAX_BACKOFF = 255
const SWEEPS_PER_LOOK = 16

const spinning: Array<Spin> = []
let scheduled = false

/** Decides, wait by wait, whether one pipe spins or sleeps: it spins only while that has been paying off. */
export class Spin {
  readonly target: Spinnable
  readonly #budgetMillis: number
  #listed = false
  /** 0 until the spinner first reads the clock for this wait. */
  #deadline = 0
  #backoff = 0
  #sleepsLeft = 0

  constructor(target: Spinnable, budgetMillis: number) {
    this.target = target
    this.#budgetMillis = budgetMillis
  }

  /** Has the target notified, later, once it has input. */
  wait(): void {
    this.#deadline = 0
    if (this.#listed) return
    if (this.#budgetMillis === 0) return this.sleep()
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

  hit(): void {
    this.#listed = false
    this.#backoff >>= 1
    this.target.notify()
  }

  /** True if the time is up and the target now sleeps. */
  givesUp(now: number): boolean {
    if (this.#deadline === 0) this.#deadline = now + this.#budgetMillis
    if (now < this.#deadline || this.target.sleep()) return false
    this.#listed = false
    this.#sleepsLeft = this.#backoff
    this.#backoff = Math.min(this.#backoff * 2 + 1, MAX_BACKOFF)
    return true
  }

  #list(): void {
    this.#listed = true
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
const sweep = (): boolean => {
  let found = false
  for (let index = spinning.length - 1; index >= 0; index--) {
    const spin = spinning[index]!
    if (!spin.target.check()) continue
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
  for (;;) {
    const now = performance.now()
    if (turnIsDue(now)) return runAfterTurn
    giveUpOverdue(now)
    if (spinning.length === 0 || sweep()) return runAfterMicrotasks
    // A queued fiber may be about to send the very request whose answer we are waiting for.
    if (native.loopHasWork()) return runAfterTurn
    for (let left = SWEEPS_PER_LOOK; left > 0; left -= spinning.length) if (sweep()) return runAfterMicrotasks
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
