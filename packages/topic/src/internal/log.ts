import { needsAddon } from "#core/internal"
import { ringsAreSupported } from "#transport/ports"
import * as Effect from "effect/Effect"

export const warn = (message: string): Effect.Effect<void> =>
  Effect.annotateLogs(Effect.logWarning(message), "component", "effect-ipc/topic")

let hasReportedCopying = false

/** Says once that this process cannot share memory. */
export const reportCopying: Effect.Effect<void> = Effect.suspend(() => {
  if (hasReportedCopying || ringsAreSupported()) return Effect.void
  hasReportedCopying = true
  return warn(`Topics copy their messages: ${needsAddon("sharing them") ?? "this runtime forbids external buffers"}`)
})
