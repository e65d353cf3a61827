import { assert, it } from "@effect/vitest"
import { Effect, Logger, type LogLevel, Metric, Option, References, Tracer } from "effect"
import { until } from "../../../test/support/polling.ts"
import { fillUp } from "../../transport/test/support/conformance.ts"
import { IpcMetrics, Session, SessionServer } from "../src/index.ts"
import { inMemory } from "./rpcSupport.ts"
import { freshApp, sessionPair } from "./support.ts"

/** A refused log-in, then a session that opens a channel and ends. */
const observe = (level: LogLevel.LogLevel) =>
  Effect.gen(function* () {
    const spans: Array<Tracer.Span> = []
    const logs: Array<{ text: string; component: unknown; span: Tracer.AnySpan | undefined }> = []
    const tracer = Tracer.make({ span: (options) => spans[spans.push(new Tracer.NativeSpan(options)) - 1]! })
    const logger = Logger.make(({ fiber, message }) => {
      const { component } = fiber.getRef(References.CurrentLogAnnotations)
      logs.push({ text: String(message), component, span: fiber.cache.span })
    })
    yield* Effect.gen(function* () {
      const app = yield* freshApp({ clients: ["viewer"] })
      let isRefused = false
      const server = yield* SessionServer.make(app, { onRefused: () => Effect.sync(() => void (isRefused = true)) })
      yield* Effect.flip(Session.connect(app))
      yield* until(() => isRefused)
      const client = yield* Session.connect(app, { as: "viewer" })
      yield* Effect.scoped(Effect.andThen(server.accept, client.openChannel()))
      yield* client.ended
      yield* Effect.yieldNow
    }).pipe(
      Effect.scoped,
      Effect.withSpan("program"),
      Effect.withTracer(tracer),
      Effect.provide(Logger.layer([logger])),
      Effect.provideService(References.MinimumLogLevel, level),
    )
    return { logs, spans }
  })

it.live("logs nothing by default", () => Effect.map(observe("Info"), ({ logs }) => assert.deepStrictEqual(logs, [])))

it.live("names the component in its logs, and hangs none under the span that started its fiber", () =>
  Effect.map(observe("Debug"), ({ logs }) => {
    assert.match(logs.map(({ text }) => text).join("\n"), /"client"[^]*ended with/)
    for (const log of logs) assert.include(log, { component: "effect-ipc/session", span: undefined })
  }),
)

it.live("has a span for each session operation, and a trace for each log-in", () =>
  Effect.map(observe("Info"), ({ spans }) => {
    const lines = spans.map(({ name, parent, status }) => {
      const outcome = status._tag === "Ended" ? status.exit._tag : "open"
      return `${name} ${(Option.getOrUndefined(parent) as Tracer.Span | undefined)?.name ?? "root"} ${outcome}`
    })
    assert.sameMembers(lines, [
      "program root Success",
      "SessionServer.make program Success",
      "Session.connect program Failure",
      "SessionServer.logIn root Failure",
      "Session.connect program Success",
      "SessionServer.logIn root Success",
      "Session.openChannel program Success",
    ])
  }),
)

const readings = Effect.map(Metric.snapshot, (metrics) =>
  Object.fromEntries(
    metrics.map(({ id, state }) => [
      id.replace("effect_ipc_", ""),
      Number("value" in state ? state.value : Reflect.get(state, "count")),
    ]),
  ),
)

const changeDuring = <E, R>(effect: Effect.Effect<unknown, E, R>) =>
  Effect.map(Effect.all([readings, effect, readings]), ([before, , after]) =>
    Object.fromEntries(Object.keys(after).map((name) => [name, after[name]! - before[name]!])),
  )

it.live("counts as many messages received as sent, once a session has opened", () =>
  Effect.gen(function* () {
    const change = yield* changeDuring(sessionPair())
    assert.isAbove(change["messages_sent_total"]!, 0)
    assert.strictEqual(change["messages_received_total"], change["messages_sent_total"])
  }).pipe(Effect.provide(IpcMetrics.layer)),
)

it.live("counts messages, bytes, queue depth and arena use", () =>
  Effect.gen(function* () {
    const { client, close, server } = yield* sessionPair()
    const [ours, theirs] = yield* Effect.all([client.channel, server.channel])
    const exchange = Effect.andThen(ours.sendAll([new Uint8Array(10), new Uint8Array(20)]), theirs.receive)
    assert.include(yield* changeDuring(exchange), {
      messages_sent_total: 2,
      bytes_sent_total: 30,
      messages_received_total: 1,
      bytes_received_total: 10,
    })
    assert.include(yield* changeDuring(fillUp(ours, 4096)), { queued_messages: 1, queued_bytes: 4096 })
    const size = 2 ** 20
    const growth = yield* changeDuring(client.arena.allocate(size))
    const { committed, used } = yield* client.arena.usage
    assert.isAtLeast(used, size)
    assert.include(growth, { arena_used_bytes: used, arena_committed_bytes: committed })
    yield* close(1)
    yield* close(0)
    assert.include(yield* readings, {
      queued_messages: 0,
      queued_bytes: 0,
      arena_used_bytes: 0,
      arena_committed_bytes: 0,
    })

    const rpc = yield* inMemory()
    assert.include(yield* changeDuring(rpc.client.Fill({ size, value: 1 })), { bytes_lent_total: size })
  }).pipe(Effect.provide(IpcMetrics.layer)),
)

it.live("takes its metrics away with its Layer", () =>
  Effect.gen(function* () {
    assert.isNotEmpty(yield* Effect.provide(readings, IpcMetrics.layer))
    assert.isEmpty(yield* readings)
  }),
)
