import { pause } from "#core/internal"
import * as Effect from "effect/Effect"

const FIRST_PAUSE_MILLIS = 2
const LONGEST_PAUSE_MILLIS = 100

/** Tries again after each passing error, for `millis` of real time. */
export const retryFor = <A, E, R>(
  effect: Effect.Effect<A, E, R>,
  millis: number,
  isPassing: (error: E) => boolean,
): Effect.Effect<A, E, R> =>
  Effect.suspend(() => {
    const deadline = performance.now() + millis
    const attempt = (delay: number): Effect.Effect<A, E, R> =>
      Effect.catchIf(
        effect,
        (error) => isPassing(error) && performance.now() < deadline,
        () => Effect.flatMap(pause(delay), () => attempt(Math.min(delay * 2, LONGEST_PAUSE_MILLIS))),
      )
    return attempt(FIRST_PAUSE_MILLIS)
  })
