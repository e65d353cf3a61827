import { native } from "#native"
import { takeMessageCount } from "./turn.ts"

const MOVE_INTERVAL_MILLIS = 1
const DENSE_MESSAGES = 16
/** A CPU of our own is worth moving for only amid traffic this dense. A lone message is quicker on a shared one. */
export const DENSE_MILLIS_PER_MESSAGE = 0.075

let lastStall = 0
let nextMove = 0

/**
 * Linux often wakes a process on the waker's CPU. Two that take turns then stay there, each waiting for the other, and
 * nothing looks unbalanced to the scheduler. So one that has waited in vain moves itself. True if it did.
 */
export const stepAside = (now: number): boolean => {
  const messages = takeMessageCount()
  const isDense = messages >= DENSE_MESSAGES && now - lastStall < messages * DENSE_MILLIS_PER_MESSAGE
  lastStall = now
  if (!isDense || now < nextMove) return false
  nextMove = now + MOVE_INTERVAL_MILLIS
  return native.leaveSharedCpu()
}
