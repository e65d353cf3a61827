import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"

/** Runs synchronous code that throws the tagged errors `E`. Anything else that it throws is a defect. */
export const attempt = <A, E>(run: () => A): Effect.Effect<A, E> =>
  Effect.suspend(() => {
    try {
      return Effect.succeed(run())
    } catch (thrown) {
      return Predicate.hasProperty(thrown, "_tag") ? Effect.fail(thrown as E) : Effect.die(thrown)
    }
  })

/** Runs a clean-up that a damaged pool may cut short, with nobody to tell. What is left is lost until the pool goes. */
export const quietly = (cleanUp: () => void): void => {
  try {
    cleanUp()
  } catch (thrown) {
    if (!Predicate.hasProperty(thrown, "_tag")) throw thrown
  }
}
