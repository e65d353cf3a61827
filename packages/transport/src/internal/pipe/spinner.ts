// One loop spins for every pipe of this thread, so that many pipes cost no more than one and none starves another.
import { native } from "#native"
import { nextTick, setImmediate } from "#core/internal"
import { performance } from "node:perf_hooks"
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
  /** Whether the CPU and the event loop are to have their turns between looks. */
  givesWay(now: number): boolean
  /** Spins for the rest of its time, and gives what `native.spinOnWord` does. Undefined if it cannot. */
  spinNatively(now: number): number | undefined
}

const SWEEPS_PER_LOOK = 16

const { spinning } = thread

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

const giveUpOverdue = (now: number): void => {
  for (let index = spinning.length - 1; index >= 0; index--) if (spinning[index]!.givesUp(now)) unlist(index)
}

type Next = () => void

/** The usual case is one ring, which the addon watches. */
const lookAgain = (now: number): Next | undefined => {
  const micros = spinning.length === 1 ? spinning[0]!.spinNatively(now) : undefined
  if (micros === undefined) return lookBriefly(now)
  thread.wastedMillis += Math.abs(micros) / 1000
  if (sweep(now)) return runAfterMicrotasks
  return micros < 0 ? runAfterTurn : undefined
}

const lookBriefly = (now: number): Next | undefined => {
  if (spinning.some((spin) => spin.givesWay(now))) {
    native.yieldCpu()
    return runAfterTurn
  }
  for (let left = SWEEPS_PER_LOOK; left > 0; left -= spinning.length) if (sweep(now)) return runAfterMicrotasks
  return undefined
}

/** Returns how to go on, if any pipe still waits. */
const spinOnce = (): Next => {
  for (let now = performance.now(); ;) {
    if (turnIsDue(now)) return runAfterTurn
    giveUpOverdue(now)
    if (spinning.length === 0 || sweep(now)) return runAfterMicrotasks
    if (now < thread.yieldsUntil) native.yieldCpu()
    // A queued fiber may be about to send the very request whose answer we are waiting for.
    if (native.loopHasWork()) return runAfterTurn
    const wastedBefore = thread.wastedMillis
    const next = lookAgain(now)
    if (next !== undefined) return next
    const before = now
    now = performance.now()
    thread.wastedMillis = wastedBefore + now - before
  }
}

const run = (): void => {
  let next = runAfterTurn
  try {
    next = spinOnce()
  } finally {
    thread.isSpinnerScheduled = spinning.length > 0
    if (thread.isSpinnerScheduled) next()
  }
}

const resolved = Promise.resolve()
const runOnTick = (): void => nextTick(run)
// A tick queued from a microtask runs only once all microtasks have, so promise chains never wait for a spin.
const runAfterMicrotasks = (): void => void resolved.then(runOnTick)
const runAfterTurn = (): void => void setImmediate(run)
