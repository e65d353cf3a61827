// Effect may make a fiber yield between any two steps, and an interruption then discards the value in flight. So
// whatever takes something has to know that no yield is due, or else hand it over in the step that takes it.
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import * as Scheduler from "effect/Scheduler"

/** Steps that the caller should have left to deal with what it is given, before Effect makes it yield. */
const STEPS_TO_SPARE = 64

/** Whether Effect is about to make this fiber yield. It is better to do that before taking something than after. */
export const isShortOfSteps = ({ cache, currentOpCount }: Fiber.Fiber<unknown, unknown>): boolean =>
  currentOpCount + STEPS_TO_SPARE > cache.maxOpsBeforeYield && !cache.preventYield

/** Effect's own scheduler goes by the count of steps alone. Another may yield at any time. */
const isPredictable = ({ cache }: Fiber.Fiber<unknown, unknown>): boolean =>
  cache.scheduler.constructor === Scheduler.MixedScheduler

/** For a `take` to throw when it finds that there is an obstacle after all. */
export class Detour {
  readonly obstacle: Effect.Effect<unknown, unknown>

  constructor(obstacle: Effect.Effect<unknown, unknown>) {
    this.obstacle = obstacle
  }
}

/**
 * Takes something, unless there is an obstacle: an Effect that fails, or that waits before the next look. An
 * interruption at any step has taken nothing.
 */
export const takeUnless = <A, E>(
  obstacle: () => Effect.Effect<unknown, E> | undefined,
  take: () => A,
): Effect.Effect<A, E> => {
  const again = (): Effect.Effect<A, E> => taking
  const detour = (thrown: unknown): Effect.Effect<A, E> =>
    thrown instanceof Detour ? Effect.flatMap(thrown.obstacle as Effect.Effect<unknown, E>, again) : Effect.die(thrown)
  const inOneStep = (): Effect.Effect<A, E> => {
    const taken = Effect.sync(() => {
      // Another fiber may have run since the first look.
      const late = obstacle()
      if (late !== undefined) throw new Detour(late)
      return take()
    })
    return Effect.catchDefect(taken, detour)
  }
  const taking: Effect.Effect<A, E> = Effect.withFiber((fiber) => {
    const found = obstacle()
    if (found !== undefined) return Effect.flatMap(found, again)
    if (isShortOfSteps(fiber)) return Effect.flatMap(Effect.yieldNow, inOneStep)
    if (!isPredictable(fiber)) return inOneStep()
    try {
      return Effect.succeed(take())
    } catch (thrown) {
      return detour(thrown)
    }
  })
  return taking
}
