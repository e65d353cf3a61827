// One loop spins for every pipe of this thread, so that many pipes cost no more than one and none starves another.
import { native } from "#native"
import { nextTick, setImmediate } from "#core/internal"
import { performance } from "node:perf_hooks"
import { Backoff } from "./Backoff.ts"
import { courtesy } from "./courtesy.ts"
import { thread } from "./thread.ts"
import { turnIsDue } from "./turn.ts"

/** A pipe on the spinner's list. It leaves the list with a hit, or by giving up. */
export interface Spinning {
  readonly target: { check(): boolean }
  /** The spinner leaves the target alone until then. */
  readonly lingersUntil: number
  hit(): void
  /** True if the time is up and the target now sleeps. */
  givesUp(now: number): boolean
  /** Whether it has waited for so long that other input must not wait behind it. */
  isPastProbing(now: number): boolean
  /** Spins for the rest of its time, and gives what `native.spinOnWord` does. Undefined if it cannot. */
  spinNatively(now: number, yieldsCpu: boolean): number | undefined
}

const SWEEPS_PER_LOOK = 16
/** For this long, `native.spinOnWord` does not yield. */
const HASTY_MICROS = 8
const GLANCE_MILLIS = 0.001
const MAX_GLANCE_BACKOFF = 255

const { spinning } = thread
const glances = new Backoff(MAX_GLANCE_BACKOFF)

export const enlist = (spin: Spinning): void => {
  spinning.push(spin)
  if (thread.isSpinnerScheduled) return
  thread.isSpinnerScheduled = true
  runAfterMicrotasks()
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

/** As often as is worth one look at the clock. */
const sweepOften = (now: number): boolean => {
  for (let left = SWEEPS_PER_LOOK; left > 0; left -= spinning.length) if (sweep(now)) return true
  return false
}

const giveUpOverdue = (now: number): void => {
  for (let index = spinning.length - 1; index >= 0; index--) if (spinning[index]!.givesUp(now)) unlist(index)
}

type Next = () => void

// Each of these returns how to go on, unless that is to spin further, and counts its time as waste.

/** For one ring on a CPU of its own, which is the usual case. */
const afterSpinningNatively = (start: number, micros: number, mayYield: boolean): Next | undefined => {
  const millis = Math.abs(micros) / 1000
  thread.wastedMillis += millis
  if (mayYield && micros >= HASTY_MICROS) courtesy.afterYielding(performance.now() - start - millis)
  if (sweep(start)) return runAfterMicrotasks
  return micros < 0 ? runAfterTurn : undefined
}

const lookAndYield = (start: number, mayYield: boolean): Next | undefined => {
  if (!(mayYield && courtesy.isCrowded) && sweepOften(start)) return runAfterMicrotasks
  let now = performance.now()
  thread.wastedMillis += now - start
  if (mayYield) {
    const before = now
    native.yieldCpu()
    now = performance.now()
    thread.wastedMillis += now - before - courtesy.afterYielding(now - before)
  }
  if (sweep(now)) return runAfterMicrotasks
  return spinning.some((spin) => spin.isPastProbing(now)) ? runAfterTurn : undefined
}

/** Returns how to go on, if any pipe still waits. */
const spinOnce = (): Next => {
  courtesy.beforeSpinning()
  for (;;) {
    const now = performance.now()
    if (turnIsDue(now)) return runAfterTurn
    giveUpOverdue(now)
    if (spinning.length === 0 || sweep(now)) return runAfterMicrotasks
    // A queued fiber may be about to send the very request whose answer we are waiting for.
    if (native.loopHasWork()) return runAfterTurn
    const { isCrowded, mayYield } = courtesy
    const isAlone = spinning.length === 1 && !(isCrowded && mayYield)
    const micros = isAlone ? spinning[0]!.spinNatively(now, mayYield) : undefined
    const next = micros === undefined ? lookAndYield(now, mayYield) : afterSpinningNatively(now, micros, mayYield)
    if (next !== undefined) return next
  }
}

/** For an answer that comes sooner than a tick would. It may hold up other microtasks, and so is very short. */
const glance = (): Next => {
  if (glances.skips()) return runOnTick
  const start = performance.now()
  if (turnIsDue(start)) return runAfterTurn
  for (let now = start; now - start < GLANCE_MILLIS && spinning.length > 0; now = performance.now()) {
    if (!sweepOften(now)) continue
    glances.succeeded()
    return runAfterMicrotasks
  }
  glances.failed()
  return runOnTick
}

const runner = (look: () => Next) => (): void => {
  let next = runAfterTurn
  try {
    next = look()
  } finally {
    thread.isSpinnerScheduled = spinning.length > 0
    if (thread.isSpinnerScheduled) next()
  }
}

const [run, runGlance] = [runner(spinOnce), runner(glance)]
const resolved = Promise.resolve()
// A tick queued from a microtask runs only once all microtasks have, so promise chains never wait for a spin.
const runOnTick = (): void => nextTick(run)
const runAfterMicrotasks = (): void => void resolved.then(runGlance)
const runAfterTurn = (): void => void setImmediate(run)
