/**
 * Metrics of every pipe and arena in this thread.
 *
 * @since 0.1.0
 */
import { census } from "#shm/internal"
import { traffic } from "#transport/ports"
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { constVoid } from "effect/Function"
import * as Layer from "effect/Layer"
import * as Metric from "effect/Metric"

type Register = (context: Context.Context<never>) => Metric.Registration

const readOnly = { update: constVoid, modify: constVoid }

const counter =
  (name: string, description: string, read: () => number): Register =>
  (context) =>
    Metric.registerUnsafe(Metric.counter(`effect_ipc_${name}`, { description, incremental: true }), context, {
      ...readOnly,
      get: () => ({ count: read(), incremental: true }),
    })

const gauge =
  (name: string, description: string, read: () => number): Register =>
  (context) =>
    Metric.registerUnsafe(Metric.gauge(`effect_ipc_${name}`, { description }), context, {
      ...readOnly,
      get: () => ({ value: read() }),
    })

const ofArenas = (field: "used" | "committed") => (): number =>
  [...census.arenas].reduce((sum, { usage }) => sum + usage[field], 0)

const metrics: ReadonlyArray<Register> = [
  counter("messages_sent_total", "Blobs written to pipes", () => traffic.blobsSent),
  counter("messages_received_total", "Blobs taken from pipes", () => traffic.blobsReceived),
  counter("bytes_sent_total", "Bytes written to pipes", () => traffic.bytesSent),
  counter("bytes_received_total", "Bytes taken from pipes", () => traffic.bytesReceived),
  counter("bytes_lent_total", "Bytes of the blocks lent to peers", () => census.bytesLent),
  counter("bytes_copied_sending_total", "Bytes of large messages that could not be lent", () => traffic.bytesCopied),
  counter("bytes_copied_receiving_total", "Bytes of lent messages that were copied out", () => census.bytesOverBudget),
  gauge("queued_messages", "Blobs that wait here because a peer is behind", () => traffic.backlogBlobs),
  gauge("queued_bytes", "Bytes that wait here because a peer is behind", () => traffic.backlogBytes),
  gauge("arena_used_bytes", "Bytes in blocks that are owned or on loan", ofArenas("used")),
  gauge("arena_committed_bytes", "Memory that arenas have taken from the system", ofArenas("committed")),
]

/**
 * Puts the `effect_ipc_` metrics in Effect's registry for as long as the Layer lives. They are worked out when they
 * are read, so no timer runs and no message updates a Metric.
 *
 * @example
 * ```ts
 * import { Effect, Metric } from "effect"
 * import { IpcMetrics } from "effect-ipc"
 *
 * const snapshot = Effect.provide(Metric.snapshot, IpcMetrics.layer)
 * ```
 *
 * @category layers
 * @since 0.1.0
 */
export const layer: Layer.Layer<never> = Layer.effectDiscard(
  Effect.acquireRelease(
    Effect.map(Effect.context<never>(), (context) => metrics.map((register) => register(context))),
    (registrations) => Effect.sync(() => registrations.forEach((registration) => registration.remove())),
  ),
)
