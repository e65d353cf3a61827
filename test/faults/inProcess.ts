import { Cause, Effect, Exit, Logger } from "effect"
import { expect } from "vitest"
import { census, eventually } from "./support.ts"

/** Runs `body`, which may fail but not die or log an error, and must give back every descriptor and mapping. */
export const leavesNoTrace = Effect.fnUntraced(function* <A, E>(body: Effect.Effect<A, E>, label: string) {
  const { descriptors } = census()
  const errors: Array<string> = []
  const logger = Logger.make(({ cause, logLevel, message }) => {
    if (logLevel === "Error") errors.push(`${String(message)} ${Cause.pretty(cause)}`)
  })
  const exit = yield* Effect.exit(Effect.provide(body, Logger.layer([logger])))
  if (Exit.isFailure(exit) && Cause.hasDies(exit.cause)) errors.push(Cause.pretty(exit.cause))
  expect(errors, label).toEqual([])
  yield* eventually(Effect.sync(census), (now) => expect(now, label).toEqual({ descriptors, mappings: 0, threads: 0 }))
  return exit
})

/** Typed failures are part of the game. Defects stay. */
export const tolerant = <A, E, R>(effect: Effect.Effect<A, E, R>) => Effect.catch(effect, () => Effect.void)
