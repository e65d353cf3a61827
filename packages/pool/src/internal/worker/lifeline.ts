// How a worker's process ends: with its parent, or when the pool lets it go.
import { native } from "#native"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import { ownTerms } from "../terms.ts"

const WATCH_MILLIS = 200

/** Windows keeps a dead parent's pid, so it is asked for too. */
const watchdog = (parentPid: number): string => `
  const hasParent = () => {
    try {
      return process.ppid === ${parentPid} && process.kill(${parentPid}, 0)
    } catch (error) {
      return error.code === "EPERM"
    }
  }
  setInterval(() => hasParent() || process.kill(process.pid, "SIGKILL"), ${WATCH_MILLIS})`

/** Only in a pool's worker. Works however busy it is: by the kernel's hand, or with no addon from a thread that watches. */
export const dieWithParent = (): void => {
  const parentPid = ownTerms()?.parentPid
  if (parentPid === undefined) return
  const { isMainThread, Worker } = process.getBuiltinModule("node:worker_threads")
  if (!isMainThread) return
  if (native.dieWithParent() < 0) new Worker(watchdog(parentPid), { eval: true, execArgv: [], env: {} }).unref()
  if (process.ppid !== parentPid) process.kill(process.pid, "SIGKILL")
}

/** Ends the program in good order. If the fiber that built our Layer has ended, a signal is the only way to ask. */
export const leave = (builder: Fiber.Fiber<unknown, unknown>): Effect.Effect<never> =>
  Effect.suspend(() => {
    if (builder.pollUnsafe() === undefined) {
      builder.addObserver(() => process.exit(0))
      builder.interruptUnsafe()
    } else {
      process.kill(process.pid, "SIGTERM")
    }
    return Effect.never
  })
