import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"

/** Starts a fiber with the services that the pool's Layer was built with. */
export type Fork = (effect: Effect.Effect<void>) => Fiber.Fiber<void>

export const warn = (message: string): Effect.Effect<void> =>
  Effect.annotateLogs(Effect.logWarning(message), "component", "effect-ipc/pool")
