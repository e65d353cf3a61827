// For the library's own fibers. Effect's scheduler uses the global `setImmediate`, so one of them that yielded under a
// test's fake timers would never run again, and what it serves would hang in every later test.
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import * as Scheduler from "effect/Scheduler"
import * as Tracer from "effect/Tracer"
import { clearImmediate, setImmediate } from "./timers.ts"

const onRealTimers = new Scheduler.MixedScheduler("async", (task) => {
  const immediate = setImmediate(task)
  return () => clearImmediate(immediate)
})

const forBackground = <R>(context: Context.Context<R>): Context.Context<R> =>
  Context.add(Context.omit(Tracer.ParentSpan)(context), Scheduler.Scheduler, onRealTimers) as Context.Context<R>

/** For a fiber that outlives the operation which starts it. Its logs and spans are not that operation's. */
export const inBackground = <A, E, R>(effect: Effect.Effect<A, E, R>): Effect.Effect<A, E, R> =>
  Effect.updateContext(effect, forBackground<R>)

export type RunInBackground = <A, E>(effect: Effect.Effect<A, E>) => Fiber.Fiber<A, E>

export const runInBackgroundWith = (context: Context.Context<never>): RunInBackground =>
  Effect.runForkWith(forBackground(context))

export const runInBackground: RunInBackground = runInBackgroundWith(Context.empty())
