import { native } from "#native"
import { thread } from "./thread.ts"

const LOOK_INTERVAL_MILLIS = 1
/** A few of the scheduler's ticks. */
const YIELDING_MILLIS = 10
const DENSE_MESSAGES = 16
/** A CPU of our own is worth having only amid traffic this dense. A lone message is quicker on a shared one. */
export const DENSE_MILLIS_PER_MESSAGE = 0.075

/**
 * Linux often wakes a process on the waker's CPU. Two that take turns sleeping then stay there, as nothing looks
 * unbalanced to the scheduler. So one that has waited in vain stays awake for a while, and yields the CPU between
 * looks: the peer gets to run, and the scheduler sees two threads on one CPU and moves one. True if it now does that.
 */
export const stepAside = (now: number): boolean => {
  const messages = thread.messagesSinceStall >>> 0
  thread.messagesSinceStall = 0
  const isDense = messages >= DENSE_MESSAGES && now - thread.lastStall < messages * DENSE_MILLIS_PER_MESSAGE
  thread.lastStall = now
  if (!isDense || now < thread.nextLook) return false
  thread.nextLook = now + LOOK_INTERVAL_MILLIS
  if (!native.sharesCpuNeedlessly()) return false
  thread.yieldsUntil = now + YIELDING_MILLIS
  return true
}
