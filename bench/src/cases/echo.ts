// Round trips of 64 bytes, against tuned `net`.
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { BipcMq, MqStream, type Pipe, PosixMq, Session, SessionServer, SocketStream } from "effect-ipc"
import { availableParallelism } from "node:os"
import {
  type Case,
  check,
  mean,
  median,
  type Peer,
  percentile,
  type Server,
  startPeer,
  startServer,
  type Summary,
} from "../harness.ts"
import { BLOB_BYTES, type Echoes, netEchoes, oneMillisecond } from "../net.ts"

type Carrier = "session" | "socket" | "posix-mq" | "bipc-mq"

const optionsOf = (spin: string): Pipe.Options => (spin === "off" ? { spin: 0 } : {})

const echoBack = (pipe: Pipe.BlobPipe): Effect.Effect<never, unknown> =>
  Effect.gen(function* () {
    for (;;) yield* pipe.send(yield* pipe.receive)
  })

const queues = Effect.fnUntraced(function* (carrier: Carrier, send: string, receive: string) {
  const { openOrCreate } = carrier === "posix-mq" ? PosixMq : BipcMq
  return yield* MqStream.duplex({ send: yield* openOrCreate(send), receive: yield* openOrCreate(receive) })
})

export const server: Peer = Effect.fnUntraced(function* (ready, carrier = "", spin = "", name = "") {
  if (carrier === "session") {
    const sessions = yield* SessionServer.make(name, optionsOf(spin))
    yield* ready
    return yield* sessions.serve((session) => Effect.flatMap(session.channel, echoBack))
  }
  const accept =
    carrier === "socket"
      ? (yield* SocketStream.listen(name, optionsOf(spin))).accept
      : Effect.succeed(yield* queues(carrier as Carrier, `${name}b`, `${name}a`))
  yield* ready
  return yield* Effect.ignore(echoBack(yield* accept))
})

const echoesOver =
  (pipe: Pipe.BlobPipe): Echoes =>
  (count, between) =>
    Effect.gen(function* () {
      const blob = new Uint8Array(BLOB_BYTES)
      const samples = new Float64Array(count)
      for (let index = 0; index < count; index++) {
        between?.()
        const start = performance.now()
        blob[0] = blob[BLOB_BYTES - 1] = index
        yield* pipe.send(blob)
        const echo = yield* pipe.receive
        check(echo.length === BLOB_BYTES && echo[0] === blob[0] && echo[BLOB_BYTES - 1] === blob[0], "echo")
        samples[index] = (performance.now() - start) * 1000
      }
      return samples
    })

export const startEchoServer: Effect.Effect<Server, never, Scope.Scope> = startServer(
  import.meta.url,
  "server",
  "session",
  "on",
)

export const openAndEcho = Effect.fnUntraced(function* (
  name: string,
  count: number,
): Effect.fn.Return<Echoes, unknown, Scope.Scope> {
  const echoes = echoesOver(yield* (yield* Session.connect(name)).channel)
  yield* echoes(count)
  return echoes
})

const connect = Effect.fnUntraced(function* (
  carrier: Carrier,
  spin: string,
): Effect.fn.Return<Pipe.BlobPipe, unknown, Scope.Scope> {
  const { name } = yield* startServer(import.meta.url, "server", carrier, spin)
  if (carrier === "session") return yield* (yield* Session.connect(name, optionsOf(spin))).channel
  return yield* carrier === "socket"
    ? SocketStream.connect(name, optionsOf(spin))
    : queues(carrier, `${name}a`, `${name}b`)
})

interface Shape {
  readonly carrier?: Carrier
  readonly summary?: Summary
  readonly spin?: "off"
  /** Echoes in a round: ours, and the baseline's. */
  readonly counts?: readonly [number, number]
  /** Our echoes before the first round. */
  readonly warmUp?: number
  readonly between?: () => void
  readonly background?: Effect.Effect<unknown, never, Scope.Scope>
}

const echoes = ({
  carrier = "session",
  summary = median,
  spin,
  counts = [10_000, 1000],
  warmUp = 6000,
  between,
  background,
}: Shape): Case["prepare"] =>
  Effect.gen(function* () {
    const [pipe, baseline] = yield* Effect.all([connect(carrier, spin ?? "on"), netEchoes], { concurrency: 2 })
    const ours = echoesOver(pipe)
    // Long enough for the JIT, which the few echoes of some cases are not.
    yield* Effect.all([ours(warmUp), baseline(4000)])
    yield* background ?? Effect.void
    return {
      ours: Effect.map(ours(counts[0], between), summary),
      baseline: Effect.map(baseline(counts[1], between), summary),
    }
  })

export const hog: Peer = (ready) =>
  Effect.andThen(
    ready,
    Effect.forever(
      Effect.andThen(Effect.yieldNow, () =>
        Effect.sync(() => {
          for (const end = performance.now() + 50; performance.now() < end;);
        }),
      ),
    ),
  )

const everyCoreBusy = Effect.replicateEffect(startPeer(import.meta.url, "hog"), availableParallelism(), {
  concurrency: "unbounded",
})

const unit = "us"
const few = [2000, 1000] as const
const lone: Shape = { between: oneMillisecond, counts: [50, 50] }

export const cases: ReadonlyArray<Case> = [
  { name: "ring-rtt", unit, target: 1 / 12, prepare: echoes({}) },
  { name: "ring-rtt-p99", unit, target: 1 / 3, prepare: echoes({ summary: percentile(0.99) }) },
  { name: "socket-rtt", unit, target: 1, prepare: echoes({ carrier: "socket", counts: few }) },
  { name: "posix-mq-rtt", unit, target: 1.5, prepare: echoes({ carrier: "posix-mq", counts: few }) },
  { name: "bipc-mq-rtt", unit, target: 1.5, prepare: echoes({ carrier: "bipc-mq", counts: few }) },
  // Warmed until V8 has been round its young generation: before that, every third echo touches a new page.
  { name: "after-idle", unit, target: 1.1, prepare: echoes({ ...lone, warmUp: 60_000 }) },
  {
    name: "contended",
    unit,
    target: 1.2,
    slices: 6,
    summary: mean,
    prepare: echoes({ summary: mean, background: everyCoreBusy, counts: [250, 250] }),
  },
  { name: "after-idle-young", unit, slow: true, prepare: echoes(lone) },
  { name: "after-idle-no-spin", unit, slow: true, prepare: echoes({ ...lone, warmUp: 60_000, spin: "off" }) },
  { name: "ring-rtt-no-spin", unit, slow: true, prepare: echoes({ spin: "off", counts: few }) },
  { name: "socket-rtt-no-spin", unit, slow: true, prepare: echoes({ carrier: "socket", spin: "off", counts: few }) },
]
