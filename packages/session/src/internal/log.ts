import { ringsAreSupported } from "#transport/internal"
import * as Effect from "effect/Effect"
import type * as LogLevel from "effect/LogLevel"

export const log = (level: LogLevel.Severity, ...message: ReadonlyArray<unknown>): Effect.Effect<void> =>
  Effect.annotateLogs(Effect.logWithLevel(level)(...message), "component", "effect-ipc/session")

/** Says so if the fast path was wanted and cannot be had. */
export const reportFallback = (wanted: boolean | undefined): Effect.Effect<void> =>
  wanted === false || ringsAreSupported()
    ? Effect.void
    : log("Warn", "This runtime forbids external buffers, so sessions copy their messages; fastPath: false hides this")
