import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { constVoid } from "effect/Function"
import * as Metric from "effect/Metric"
import type * as Scope from "effect/Scope"
import type { Status } from "../../IpcPool.ts"

const readOnly = { update: constVoid, modify: constVoid }

const register = (pool: string, status: () => Status, context: Context.Context<never>): Array<Metric.Registration> => {
  const attributes = { pool }
  const gauge = (name: string, description: string, read: (now: Status) => number): Metric.Registration =>
    Metric.registerUnsafe(Metric.gauge(`effect_ipc_pool_${name}`, { description, attributes }), context, {
      ...readOnly,
      get: () => ({ value: read(status()) }),
    })
  const restarts = Metric.counter("effect_ipc_pool_restarts_total", {
    description: "Workers that died, were killed or reached a limit",
    incremental: true,
    attributes,
  })
  return [
    gauge("workers", "Workers that have started", ({ pids }) => pids.length),
    gauge("busy_workers", "Workers that have a job", ({ busy }) => busy),
    gauge("queued_jobs", "Jobs that wait for a worker", ({ queued }) => queued),
    gauge("held_back_jobs", "Calls that wait for a place in the queue", ({ heldBack }) => heldBack),
    Metric.registerUnsafe(restarts, context, {
      ...readOnly,
      get: () => ({ count: status().restarts, incremental: true }),
    }),
  ]
}

/** They are worked out when they are read, so no job updates a Metric. */
export const publishMetrics = (pool: string, status: () => Status): Effect.Effect<unknown, never, Scope.Scope> =>
  Effect.acquireRelease(
    Effect.map(Effect.context<never>(), (context) => register(pool, status, context)),
    (registrations) => Effect.sync(() => registrations.forEach((registration) => registration.remove())),
  )
