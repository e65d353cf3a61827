// Effect may make a fiber yield between any two steps, and an interruption then discards the value in flight. So
// whatever takes something has to hand it over in the step that takes it, which only `Effect.sync` does.
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"

/** Steps that the caller should have left to deal with what it is given, before Effect makes it yield. */
const STEPS_TO_SPARE = 64

/** Whether Effect is about to make this fiber yield. It is better to do that before taking something than after. */
export const isShortOfSteps = ({ cache, currentOpCount }: Fiber.Fiber<unknown, unknown>): boolean =>
  currentOpCount + STEPS_TO_SPARE > cache.maxOpsBeforeYield && !cache.preventYield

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
  const now = Effect.sync(() => {
    // Another fiber may have run since the first look.
    const late = obstacle()
    if (late !== undefined) throw new Detour(late)
    return take()
  })
  const look = (): Effect.Effect<A, E> => {
    const found = obstacle()
    return found === undefined ? now : Effect.flatMap(found, look)
  }
  const taking: Effect.Effect<A, E> = Effect.catchDefect(
    Effect.withFiber((fiber) => (isShortOfSteps(fiber) ? Effect.flatMap(Effect.yieldNow, look) : look())),
    (thrown) =>
      thrown instanceof Detour
        ? Effect.andThen(thrown.obstacle as Effect.Effect<unknown, E>, taking)
        : Effect.die(thrown),
  )
  return taking
}
