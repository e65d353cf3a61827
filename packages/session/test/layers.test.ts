import { assert, it } from "@effect/vitest"
import { Config, ConfigProvider, Context, Effect, Exit, Fiber, Layer, Schedule, Scope } from "effect"
import { tagOf } from "../../transport/test/support/conformance.ts"
import { IpcClient, IpcMemory, IpcServer, SessionServer } from "../src/index.ts"
import { freshApp } from "./support.ts"

it.live("takes the app and the options from Config", () =>
  Effect.gen(function* () {
    const { name, runDirectory } = yield* freshApp()
    const app = { name: Config.String("APP"), runDirectory: Config.String("RUN") }
    const layer = Layer.provideMerge(
      IpcClient.layerConfig({ ...app, as: Config.String("AS"), idleTimeout: Config.Duration("IDLE") }),
      IpcServer.layerConfig({ ...app, fastPath: Config.Boolean("FAST") }),
    )
    const build = (values: object) =>
      Effect.provide(Layer.build(Layer.fresh(layer)), ConfigProvider.layer(ConfigProvider.fromUnknown(values)))
    const values = { APP: name, RUN: runDirectory, AS: "viewer", IDLE: "10 seconds", FAST: "false" }
    assert.strictEqual(yield* tagOf(build({ APP: name })), "ConfigError")
    assert.propertyVal(yield* Effect.flip(build({ ...values, IDLE: "1 millis" })), "field", "idleTimeout")
    const session = yield* Context.get(yield* build(values), IpcServer.IpcServer).accept
    assert.include(session, { clientApp: "viewer", serverApp: name, fastPath: false })
  }),
)

it.live("waits for a late server by its schedule, and gives up with the last error", () =>
  Effect.gen(function* () {
    const app = yield* freshApp()
    assert.strictEqual(yield* tagOf(IpcClient.make(app)), "ServerNotRunning")
    assert.strictEqual(yield* tagOf(IpcClient.make("no good", { reconnect: Schedule.forever })), "InvalidConfiguration")

    const reasons: Array<string> = []
    const serverScope = yield* Scope.fork(yield* Effect.scope)
    const reconnect = Schedule.tap(
      Schedule.recurs(3) as Schedule.Schedule<number, IpcClient.Disconnected>,
      ({ input }) =>
        reasons.push(input._tag) === 2
          ? Effect.orDie(Scope.provide(SessionServer.make(app), serverScope))
          : Effect.void,
    )
    const client = yield* IpcClient.make(app, { reconnect })
    const session = yield* client.session
    yield* Scope.close(serverScope, Exit.void)
    yield* session.ended
    assert.strictEqual(yield* tagOf(client.session), "ServerNotRunning")
    assert.deepStrictEqual(
      reasons.map((reason) => reason === "ServerNotRunning"),
      [true, true, false, true, true],
    )
  }),
)

it.live("keeps an ended session's memory until the Scopes that asked for it have closed", () =>
  Effect.gen(function* () {
    const context = yield* Layer.build(IpcMemory.layer({ client: { reconnect: Schedule.spaced(1) } }))
    const client = Context.get(context, IpcClient.IpcClient)
    const scope = yield* Scope.make()
    const first = yield* Scope.provide(client.session, scope)
    const { value } = yield* first.arena.allocate(64)
    yield* Effect.scoped(Context.get(context, IpcServer.IpcServer).accept)
    yield* first.ended
    assert.notStrictEqual((yield* client.session).token, first.token)
    assert.lengthOf(value, 64)
    yield* Scope.close(scope, Exit.void)
    assert.lengthOf(value, 0)
  }),
)

it.live("fails those who wait for a session when the client closes", () =>
  Effect.gen(function* () {
    const scope = yield* Scope.make()
    const layer = IpcMemory.layer({ client: { reconnect: Schedule.spaced("1 hour") } })
    const context = yield* Layer.buildWithScope(layer, scope)
    const client = Context.get(context, IpcClient.IpcClient)
    const session = yield* client.session
    yield* Effect.scoped(Context.get(context, IpcServer.IpcServer).accept)
    yield* session.ended
    const waiting = yield* Effect.forkChild(tagOf(client.session), { startImmediately: true })
    yield* Scope.close(scope, Exit.void)
    assert.strictEqual(yield* Fiber.join(waiting), "ObjectShutdownAbortedCompletionHandler")
    assert.strictEqual(yield* tagOf(client.session), "ObjectShutdownAbortedCompletionHandler")
  }),
)
