// A program whose Scope is never closed, and which has nothing of its own to keep it alive.
import { Effect, Scope } from "effect"
import { type App, Session, SessionServer } from "effect-ipc"
import { echo, firstChannel, partsOf } from "../messages.ts"

const app = JSON.parse(process.argv[3]!) as App.ServerApp
const say = (value: unknown) => Effect.sync(() => console.log(JSON.stringify(value)))
const connected = Effect.flatMap(Session.connect(app), firstChannel)

const programs: Record<string, Effect.Effect<unknown, unknown, Scope.Scope>> = {
  listen: Effect.andThen(SessionServer.make(app), say("listening")),
  finish: Effect.flatMap(connected, (channel) =>
    Effect.all([channel.autoPing(), channel.idleTimeout("1 hour"), Effect.flatMap(echo(channel, 100_000), say)]),
  ),
  exitInFlight: Effect.gen(function* () {
    const channel = yield* connected
    yield* Effect.forkScoped(
      Effect.forever(Effect.ignore(channel.send({ _tag: "Item", number: 0, parts: partsOf(1e5) }))),
    )
    yield* echo(channel, 100_000)
    process.exit(7)
  }),
  awaitRoom: Effect.gen(function* () {
    const session = yield* Session.connect(app, { arenaLimit: 2 ** 20 })
    const channel = yield* firstChannel(session)
    yield* channel.send({ _tag: "Item", number: 0, parts: [new Uint8Array(600_000)] })
    yield* say("waiting")
    yield* say((yield* session.arena.allocate(600_000, { wait: true })).value.length)
  }),
  signals: Effect.gen(function* () {
    let count = 0
    process.on("SIGUSR2", () => count++)
    const stop = new AbortController()
    process.once("SIGTERM", () => stop.abort())
    const traffic = Effect.gen(function* () {
      const channel = yield* connected
      yield* say("flowing")
      for (;;) if ((yield* echo(channel, 100_000)) !== 100_000) return yield* Effect.die("damaged")
    })
    const exit = yield* Effect.promise(() => Effect.runPromiseExit(Effect.scoped(traffic), { signal: stop.signal }))
    yield* say({ count, reasons: exit._tag === "Failure" && exit.cause.reasons.map(({ _tag }) => _tag) })
  }),
}

await Effect.runPromise(Scope.provide(programs[process.argv[2]!]!, Scope.makeUnsafe()))
