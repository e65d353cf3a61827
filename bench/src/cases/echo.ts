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
  startPeer,
  type Summary,
  uniqueName,
} from "../harness.ts"
import { BLOB_BYTES, type Echoes, netEchoes } from "../net.ts"

type Carrier = "session" | "socket" | "posix-mq" | "bipc-mq"

const optionsOf = (spin: string): Pipe.Options => (spin === "off" ? { spin: 0 } : {})

export const echoBack = (pipe: Pipe.BlobPipe): Effect.Effect<never, unknown> =>
  Effect.gen(function* () {
    for (;;) yield* pipe.send(yield* pipe.receive)
  })

const queues = Effect.fnUntraced(function* (carrier: Carrier, send: string, receive: string) {
  const { openOrCreate } = carrier === "posix-mq" ? PosixMq : BipcMq
  return yield* MqStream.duplex({ send: yield* openOrCreate(send), receive: yield* openOrCreate(receive) })
})

export const server: Peer = Effect.fnUntraced(function* (ready, carrier = "", name = "", spin = "") {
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

export const echoesOver =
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

const connect = Effect.fnUntraced(function* (
  carrier: Carrier,
  spin: string,
): Effect.fn.Return<Pipe.BlobPipe, unknown, Scope.Scope> {
  const name = uniqueName()
  yield* startPeer(import.meta.url, "server", carrier, name, spin)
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
  readonly between?: () => void
  readonly background?: Effect.Effect<unknown, never, Scope.Scope>
}

const echoes = ({
  carrier = "session",
  summary = median,
  spin,
  counts = [10_000, 1000],
  between,
  background,
}: Shape): Case["prepare"] =>
  Effect.gen(function* () {
    const [pipe, baseline] = yield* Effect.all([connect(carrier, spin ?? "on"), netEchoes], { concurrency: 2 })
    const ours = echoesOver(pipe)
    // Long enough for the JIT, which the few echoes of some cases are not.
    yield* Effect.all([ours(60_000), baseline(4000)])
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

const sleeper = new Int32Array(new SharedArrayBuffer(4))
const oneMillisecond = (): void => void Atomics.wait(sleeper, 0, 0, 1)

const unit = "us"
const few = [2000, 1000] as const

export const cases: ReadonlyArray<Case> = [
  { name: "ring-rtt", unit, target: 1 / 12, prepare: echoes({}) },
  { name: "ring-rtt-p99", unit, target: 1 / 3, prepare: echoes({ summary: percentile(0.99) }) },
  { name: "socket-rtt", unit, target: 1, prepare: echoes({ carrier: "socket", counts: few }) },
  { name: "posix-mq-rtt", unit, target: 1.5, prepare: echoes({ carrier: "posix-mq", counts: few }) },
  { name: "bipc-mq-rtt", unit, target: 1.5, prepare: echoes({ carrier: "bipc-mq", counts: few }) },
  { name: "after-idle", unit, target: 1.1, prepare: echoes({ between: oneMillisecond, counts: [50, 50] }) },
  {
    name: "contended",
    unit,
    target: 1.2,
    prepare: echoes({ summary: mean, background: everyCoreBusy, counts: [250, 250] }),
  },
  { name: "ring-rtt-no-spin", unit, slow: true, prepare: echoes({ spin: "off", counts: few }) },
  { name: "socket-rtt-no-spin", unit, slow: true, prepare: echoes({ carrier: "socket", spin: "off", counts: few }) },
]
