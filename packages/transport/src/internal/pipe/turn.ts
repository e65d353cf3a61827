// Shared memory never makes us wait for the event loop, so a busy pipe has to give timers and I/O their turn itself.
import { setImmediate } from "#core/internal"
import { performance } from "node:perf_hooks"
import { thread } from "./thread.ts"

const SLICE_MILLIS = 0.5
const MESSAGE_COST = 2048
/** About 128 small messages, or 256 KiB, between looks at the clock. */
const COST_PER_LOOK = 128 * MESSAGE_COST

const endSlice = (): void => {
  thread.sliceEnd = 0
}

/** Whether the pipes of this thread have kept the event loop from turning for long enough. */
export const turnIsDue = (now: number): boolean => {
  if (thread.sliceEnd !== 0) return now >= thread.sliceEnd
  thread.sliceEnd = now + SLICE_MILLIS
  setImmediate(endSlice).unref()
  return false
}

/** Records work, so that {@link shouldYield} seldom needs the clock. */
export const spend = (bytes: number): void => {
  thread.cost += MESSAGE_COST + bytes
  thread.hasWorked = true
}

export const shouldYield = (): boolean => {
  if (thread.cost < COST_PER_LOOK) return false
  thread.cost = 0
  return turnIsDue(performance.now())
}
