// Shared memory never makes us wait for the event loop, so a busy pipe has to give timers and I/O their turn itself.
import { performance } from "node:perf_hooks"

const SLICE_MILLIS = 0.5
const MESSAGE_COST = 2048
/** About 128 small messages, or 256 KiB, between looks at the clock. */
const COST_PER_LOOK = 128 * MESSAGE_COST

let sliceEnd = 0
let cost = 0
let messages = 0

const endSlice = (): void => {
  sliceEnd = 0
}

/** Whether the pipes of this thread have kept the event loop from turning for long enough. */
export const turnIsDue = (now: number): boolean => {
  if (sliceEnd !== 0) return now >= sliceEnd
  sliceEnd = now + SLICE_MILLIS
  setImmediate(endSlice).unref()
  return false
}

/** Records work, so that {@link shouldYield} seldom needs the clock. */
export const spend = (bytes: number): void => {
  cost += MESSAGE_COST + bytes
  messages = (messages + 1) | 0
}

/** How many messages this thread has sent and received since the last call. */
export const takeMessageCount = (): number => {
  const count = messages >>> 0
  messages = 0
  return count
}

export const shouldYield = (): boolean => {
  if (cost < COST_PER_LOOK) return false
  cost = 0
  return turnIsDue(performance.now())
}
