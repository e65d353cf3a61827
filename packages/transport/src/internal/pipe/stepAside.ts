import { native } from "#native"
import { thread } from "./thread.ts"

const MOVE_INTERVAL_MILLIS = 1
const DENSE_MESSAGES = 16
/** A CPU of our own is worth moving for only amid traffic this dense. A lone message is quicker on a shared one. */
export const DENSE_MILLIS_PER_MESSAGE = 0.075

/**
 * Linux often wakes a process on the waker's CPU. Two that take turns then stay there, each waiting for the other, and
 * nothing looks unbalanced to the scheduler. So one that has waited in vain moves itself. True if it did.
 */
export const stepAside = (now: number): boolean => {
  const messages = thread.messagesSinceStall >>> 0
  thread.messagesSinceStall = 0
  const isDense = messages >= DENSE_MESSAGES && now - thread.lastStall < messages * DENSE_MILLIS_PER_MESSAGE
  thread.lastStall = now
  if (!isDense || now < thread.nextMove) return false
  thread.nextMove = now + MOVE_INTERVAL_MILLIS
  return native.leaveSharedCpu()
}
