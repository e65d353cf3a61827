// Servers that drain, close and are replaced. stress/test has restarts under load, between processes.
import { assert, describe, it } from "@effect/vitest"
import { Cause, Deferred, Effect, Exit, Fiber, Layer, Logger, Schedule, Schema, Scope, Stream } from "effect"
import { Rpc, RpcClient, RpcGroup, RpcServer } from "effect/rpc"
import { TestClock } from "effect/testing"
import { eventually, until } from "../../../test/support/polling.ts"
import { type App, IpcMemory, IpcRpc } from "../src/index.ts"
import { freshApp } from "./support.ts"

const Api = RpcGroup.make(
  Rpc.make("Work", {
    payload: { label: Schema.String, bytes: Schema.optional(Schema.Uint8Array) },
    success: Schema.String,
  }),
  Rpc.make("Hold", { success: Schema.String }),
  Rpc.make("HoldAndDie"),
  Rpc.make("Count", { success: Schema.Number, stream: true }),
  Rpc.make("Die", { payload: { how: Schema.Literals(["large", "unprintable"]) } }),
)

const start = <A, E>(effect: Effect.Effect<A, E>) => Effect.forkChild(effect, { startImmediately: true })

const unprintable = {
  get message(): never {
    throw new Error("no")
  },
}

interface ServerOptions {
  readonly drainFor?: number
  readonly limits?: IpcRpc.Options & { fastPath?: boolean }
}

/** Its `Hold` calls end when it is told to `proceed`. */
const startServer = Effect.fnUntraced(function* (app: App.ServerApp, name: string, options: ServerOptions = {}) {
  const begun: Array<string> = []
  const gate = Deferred.makeUnsafe<void>()
  const hold = Effect.suspend(() => (begun.push("hold"), Deferred.await(gate)))
  const handlers = Api.toLayer({
    Work: ({ bytes, label }) => Effect.sync(() => (begun.push(label), `${name}${bytes?.at(-1) ?? ""}`)),
    Hold: () => Effect.map(hold, () => (begun.push("held"), name)),
    HoldAndDie: () => Effect.andThen(hold, Effect.die("late")),
    Count: () =>
      Stream.concat(
        Stream.make(1),
        Stream.flatMap(Stream.fromEffect(hold), () => Stream.range(2, 4).pipe(Stream.rechunk(1))),
      ),
    Die: ({ how }) => Effect.die(how === "large" ? new Error(`it printed ${"x".repeat(300_000)}`) : unprintable),
  })
  const { drainFor, limits } = options
  const server = drainFor === undefined ? RpcServer.layer(Api) : IpcRpc.drainOnShutdown(RpcServer.layer(Api), drainFor)
  const scope = yield* Scope.fork(yield* Effect.scope)
  const protocol = IpcRpc.layerServer(app, { waitForName: true, ...limits })
  const context = yield* Layer.buildWithScope(Layer.provideMerge(Layer.provide(server, handlers), protocol), scope)
  return {
    begun,
    proceed: Deferred.succeed(gate, undefined),
    drain: Effect.provideContext(IpcRpc.drain, context),
    close: Scope.close(scope, Exit.void),
  }
})

const reconnect = Schedule.spaced(5)

const clientOf = (app: App.ServerApp, options?: Parameters<typeof IpcRpc.layerClient>[1]) =>
  Effect.flatMap(Layer.build(IpcRpc.layerClient(app, options)), (context) =>
    Effect.provideContext(RpcClient.make(Api), context),
  )

describe.each([true, false])("with fastPath %s", (fastPath) => {
  it.live("a draining server finishes what it has begun, while the next one serves the rest", () =>
    Effect.gen(function* () {
      const app = yield* freshApp()
      const old = yield* startServer(app, "old")
      const client = yield* clientOf(app, { reconnect, fastPath })
      const held = yield* start(client.Hold())
      const counted = yield* start(Stream.runCollect(client.Count()))
      yield* until(() => old.begun.length === 2)

      const draining = yield* start(old.drain)
      yield* startServer(app, "new")
      assert.strictEqual(yield* client.Work({ label: "a" }), "new")
      assert.isUndefined(draining.pollUnsafe())
      yield* old.proceed
      assert.strictEqual(yield* Fiber.join(held), "old")
      assert.deepStrictEqual(yield* Fiber.join(counted), [1, 2, 3, 4])
      yield* Fiber.join(draining)
      yield* old.close
      assert.strictEqual(yield* (yield* clientOf(app)).Work({ label: "b" }), "new")
    }),
  )

  it.live.each(["drain", "close"] as const)(
    "calls on their way at a %s go to the next server, in order and as they were",
    (how) =>
      Effect.gen(function* () {
        const app = yield* freshApp()
        const old = yield* startServer(app, "old")
        const client = yield* clientOf(app, { reconnect, fastPath })
        yield* client.Work({ label: "first" })
        const bytes = new Uint8Array(100_000)
        const labels = Array.from({ length: 30 }, (_, index) => String(index))
        const calls = yield* Effect.forEach(labels, (label) =>
          start(client.Work({ label, bytes: bytes.fill(Number(label)) })),
        )
        bytes.fill(255)
        yield* old[how]
        const next = yield* startServer(app, "new")
        const answers = yield* Fiber.joinAll(calls)
        assert.isNotEmpty(next.begun)
        assert.deepStrictEqual([...old.begun, ...next.begun], ["first", ...labels])
        assert.deepStrictEqual(
          answers,
          labels.map((label) => (old.begun.includes(label) ? "old" : "new") + label),
        )
      }),
  )
})

it.live("without reconnect, a call's error says whether it may have run", () =>
  Effect.gen(function* () {
    const app = yield* freshApp()
    const server = yield* startServer(app, "old")
    const client = yield* clientOf(app)
    const held = yield* start(Effect.flip(client.Hold()))
    yield* until(() => server.begun.length === 1)
    yield* start(server.drain)
    for (const label of ["on its way", "later"]) {
      const error = yield* Effect.flip(client.Work({ label }))
      assert.instanceOf(error.reason.cause, IpcRpc.ServerClosing)
      assert.isTrue(IpcRpc.didNotRun(error))
      assert.include(error.message, "did not run")
    }
    yield* server.close
    const cutShort = yield* Fiber.join(held)
    assert.isFalse(IpcRpc.didNotRun(cutShort))
    assert.include(cutShort.message, "may have run")
    assert.isTrue(IpcRpc.didNotRun(yield* Effect.flip(client.Work({ label: "after" }))))
    assert.deepStrictEqual(server.begun, ["hold"])
  }),
)

it.live("a client whose server has gone is told of reconnect", () =>
  Effect.gen(function* () {
    const app = yield* freshApp()
    const server = yield* startServer(app, "old")
    const client = yield* clientOf(app)
    yield* client.Work({ label: "first" })
    yield* server.close
    yield* eventually(Effect.flip(client.Work({ label: "late" })), ({ message }) =>
      assert.match(message, /did not run.*`reconnect`/),
    )
  }),
)

it.live("a drain waits for the handler of a discarded call", () =>
  Effect.gen(function* () {
    const app = yield* freshApp()
    const old = yield* startServer(app, "old", { drainFor: 60_000 })
    const client = yield* clientOf(app, { reconnect })
    yield* client.Hold(undefined, { discard: true })
    const closing = yield* start(old.close)
    yield* startServer(app, "new")
    yield* client.Work({ label: "a" })
    yield* old.proceed
    yield* Fiber.join(closing)
    assert.deepStrictEqual(old.begun, ["hold", "held"])
  }),
)

it.live("drainOnShutdown gives up after its time limit, and the call that it cut short is not sent again", () =>
  Effect.gen(function* () {
    const app = yield* freshApp()
    const old = yield* Effect.provide(startServer(app, "old", { drainFor: 20 }), Logger.layer([]))
    const client = yield* clientOf(app, { reconnect })
    const held = yield* start(Effect.flip(client.Hold()))
    yield* until(() => old.begun.length === 1)
    yield* old.close
    const next = yield* startServer(app, "new")
    assert.isFalse(IpcRpc.didNotRun(yield* Fiber.join(held)))
    yield* client.Work({ label: "a" })
    assert.deepStrictEqual(next.begun, ["a"])
    assert.propertyVal(yield* Effect.flip(startServer(yield* freshApp(), "bad", { drainFor: -1 })), "field", "timeout")
  }),
)

it.live("a defect on a draining server spares the calls on the next", () =>
  Effect.gen(function* () {
    const app = yield* freshApp()
    const old = yield* startServer(app, "old")
    const client = yield* clientOf(app, { reconnect })
    const doomed = yield* start(Effect.exit(client.HoldAndDie()))
    yield* until(() => old.begun.length === 1)
    const draining = yield* start(old.drain)
    const next = yield* startServer(app, "new")
    const held = yield* start(client.Hold())
    yield* until(() => next.begun.length === 1)
    yield* old.proceed
    assert.isTrue(Exit.hasDies(yield* Fiber.join(doomed)))
    yield* Effect.andThen(Fiber.join(draining), next.proceed)
    assert.strictEqual(yield* Fiber.join(held), "new")
  }),
)

it.live("runs ConnectionHooks in turn, with no call needed", () =>
  Effect.gen(function* () {
    const app = yield* freshApp()
    const events: Array<string> = []
    const note = (event: string) => Effect.sync(() => void events.push(event))
    const old = yield* startServer(app, "old")
    const scope = yield* Scope.fork(yield* Effect.scope)
    yield* clientOf(app, { reconnect }).pipe(
      Effect.provideService(RpcClient.ConnectionHooks, { onConnect: note("up"), onDisconnect: note("down") }),
      Scope.provide(scope),
    )
    yield* until(() => events.length === 1)
    yield* old.drain
    yield* startServer(app, "new")
    yield* until(() => events.length === 3)
    yield* Scope.close(scope, Exit.void)
    assert.deepStrictEqual(events, ["up", "down", "up", "down"])
  }),
)

it.live("ends a call whose defect is too large to send, or cannot be encoded", () =>
  Effect.gen(function* () {
    const app = yield* freshApp()
    const limits = { maxMessageBytes: 2 ** 17 }
    yield* startServer(app, "one", { limits })
    const client = yield* clientOf(app, limits)
    const text = Cause.pretty(yield* Effect.flip(Effect.sandbox(client.Die({ how: "large" }))))
    assert.match(text, /it printed x+\.\.\. The defect is cut short.*maxMessageBytes/)
    assert.isTrue(Exit.hasDies(yield* Effect.exit(client.Die({ how: "unprintable" }))))
    assert.strictEqual(yield* client.Work({ label: "a" }), "one")
  }),
)

it.effect("in memory, a handler sleeps by the TestClock once its call has arrived in real time", () =>
  Effect.gen(function* () {
    const Timed = RpcGroup.make(Rpc.make("Wait"))
    const sleeping = Deferred.makeUnsafe<void>()
    const Wait = () => Effect.andThen(Deferred.succeed(sleeping, undefined), Effect.sleep("1 hour"))
    const server = Layer.provide(RpcServer.layer(Timed), [Timed.toLayer({ Wait }), IpcRpc.layerProtocolServer()])
    const context = yield* Layer.build(
      Layer.provide(Layer.merge(server, IpcRpc.layerProtocolClient()), IpcMemory.layer()),
    )
    const client = yield* Effect.provideContext(RpcClient.make(Timed), context)
    const call = yield* start(client.Wait())
    yield* TestClock.adjust("1 hour")
    assert.isUndefined(call.pollUnsafe())
    yield* Deferred.await(sleeping)
    yield* TestClock.adjust("1 hour")
    yield* Fiber.join(call)
  }),
)
