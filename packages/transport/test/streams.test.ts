import * as NodeSocket from "@effect/platform-node/NodeSocket"
import { assert, describe, it } from "@effect/vitest"
import { type Cause, Effect, Exit, Fiber, Queue, Schema, Stream } from "effect"
import { Socket } from "effect/socket"
import { PipeConformance } from "../../testing/src/index.ts"
import { PipeSocket, SocketStream, StructuredChannel } from "../src/index.ts"
import { uniqueName } from "../../../test/support/resources.ts"
import { structuredConformance } from "./structured/suite.ts"
import { answer, ask, Body, numberIn, range, settled } from "./structured/support.ts"
import { fillUp, numbered, numberOf, opening, tagOf } from "./support/conformance.ts"
import { connectNodeStreams, connectTcp, connectWebSocket } from "./support/streams.ts"

PipeConformance.blobs("a Node stream", connectNodeStreams, { maxBufferedBytes: 4 << 20 })
PipeConformance.blobs("TCP", connectTcp)
PipeConformance.blobs("a WebSocket", connectWebSocket, { maxBufferedBytes: Infinity })

structuredConformance("a Node stream", { connect: connectNodeStreams, descriptors: 0, largest: 65_520 })

const VERSION = [1, 0]
const PING = [255, 255]
const CLOSE = [0, 0]
const framed = (blob: Uint8Array) => [blob.length & 255, blob.length >> 8, ...blob]

/** A socket that reads what `pull` yields, and records what is written. */
const socketOf = (pull: Socket.Reader["pull"], written: Array<number> = []) => {
  const write = (bytes: unknown) => Effect.sync(() => void written.push(...(bytes as Uint8Array)))
  return Socket.make({
    reader: Effect.succeed({ pull, upgrade: Socket.SocketUpgradeError.unsupported }),
    writer: Effect.succeed({ write, writeAll: () => Effect.die("unused") }),
  })
}

const reading = (reads: ReadonlyArray<ReadonlyArray<Uint8Array | string>>, code = 1000) =>
  Effect.gen(function* () {
    const queue = yield* Queue.unbounded<ReadonlyArray<Uint8Array | string>, Cause.Done>()
    yield* Effect.andThen(Queue.offerAll(queue, reads), Queue.end(queue))
    const closed = new Socket.SocketError({ reason: new Socket.SocketCloseError({ code }) })
    return yield* PipeSocket.toPipe(socketOf(Effect.mapError(Queue.take(queue), () => closed) as never))
  })

const between = (minimum: number, maximum: number) => Schema.Int.check(Schema.isBetween({ minimum, maximum }))

describe("PipeSocket.toPipe", () => {
  it.live.prop(
    "finds the frames however reads are split and joined",
    [
      Schema.Array(Schema.Literals([0, 4, 255, 256, 4093, 65_534])),
      Schema.NonEmptyArray(between(0, 17)),
      between(1, 5),
    ],
    ([lengths, powers, piecesInRead]) =>
      Effect.gen(function* () {
        const blobs = lengths.map((length, index) => (length === 0 ? undefined : numbered(index, length)))
        const stream = Buffer.from([...VERSION, ...blobs.flatMap((blob) => (blob ? framed(blob) : PING)), ...CLOSE])
        const reads: Array<Array<Uint8Array>> = []
        for (let at = 0, index = 0; at < stream.length; index++) {
          // The first pieces may be single bytes, and later ones grow so that the test stays quick.
          const size = 2 ** powers[index % powers.length]! + (index >> 4)
          if (index % piecesInRead === 0) reads.push([])
          reads.at(-1)!.push(stream.subarray(at, (at += size)))
        }
        const received = yield* Stream.runCollect((yield* reading(reads)).blobs)
        const sent = blobs.filter((blob) => blob !== undefined)
        assert.strictEqual(received.length, sent.length)
        assert.isTrue(received.every((blob, index) => Buffer.compare(blob, sent[index]!) === 0))
      }),
    { arbitrary: { runs: 40, seed: 1 } },
  )

  it.live.prop(
    "ends with a typed error on any bytes",
    [Schema.Array(Schema.Uint8Array), Schema.Boolean],
    ([pieces, beginsWell]) =>
      Effect.gen(function* () {
        const pipe = yield* reading([[Uint8Array.from(beginsWell ? VERSION : [])], ...pieces.map((piece) => [piece])])
        const ends = ["ConnectionLost", "ProtocolNegotiationOpposingVerInvalid", "ReceivesFinishedCannotReceive"]
        assert.include(ends, yield* tagOf(Effect.forever(pipe.receive)))
      }),
    { arbitrary: { runs: 100, seed: 1 } },
  )

  it.live("tells another protocol, text and a cut-off frame from a graceful close", () =>
    Effect.gen(function* () {
      const endOf = (piece: Uint8Array | string, code?: number) =>
        Effect.flatMap(reading([[piece]], code), (pipe) => Effect.flip(pipe.receive))
      assert.include(yield* endOf(Buffer.from("GET / HTTP/1.1\r\n")), { _tag: "ProtocolNegotiationOpposingVerInvalid" })
      assert.include(yield* endOf("hello"), { _tag: "ProtocolViolation" })
      assert.include(yield* endOf(Uint8Array.of(...VERSION, 5, 0, 1)), { _tag: "ConnectionLost" })
      assert.include((yield* endOf(Uint8Array.from(VERSION), 1011)).message, "closed with code 1011")
    }),
  )

  it.live("reads only so far ahead of a receiver", () =>
    Effect.gen(function* () {
      let reads = 0
      const frame = Uint8Array.from(framed(numbered(1, 1022)))
      yield* PipeSocket.toPipe(socketOf(Effect.sync(() => [reads++ === 0 ? Uint8Array.from(VERSION) : frame])))
      assert.isAtMost(yield* settled(() => reads), 130)
    }),
  )

  it.live("writes Flow-IPC's framing", () =>
    Effect.gen(function* () {
      const written: Array<number> = []
      const pipe = yield* PipeSocket.toPipe(socketOf(Effect.never, written))
      yield* Effect.all([pipe.send(Uint8Array.of(7, 8)), pipe.autoPing("1 hour"), pipe.endSending])
      assert.deepStrictEqual(written, [...VERSION, 2, 0, 7, 8, ...PING, ...CLOSE])
    }),
  )

  it.live("talks to a SocketStream", () =>
    Effect.gen(function* () {
      const acceptor = yield* SocketStream.listen(uniqueName().padEnd(107, "x"))
      const ours = yield* PipeSocket.toPipe(yield* NodeSocket.makeNet({ path: `\0${acceptor.name}` }))
      const theirs = yield* acceptor.accept
      yield* Effect.all([ours.send(numbered(1)), theirs.send(numbered(2))])
      assert.deepStrictEqual([numberOf(yield* theirs.receive), numberOf(yield* ours.receive)], [1, 2])
    }),
  )

  it.live("fails with the socket's error if that does not open", () =>
    Effect.gen(function* () {
      const error = yield* Effect.flip(PipeSocket.toPipe(yield* NodeSocket.makeNet({ path: `\0${uniqueName()}` })))
      assert.nestedInclude(error, { "reason._tag": "SocketOpenError" })
    }),
  )

  for (const [name, connect] of Object.entries({ TCP: connectTcp, "a WebSocket": connectWebSocket })) {
    it.live(`carries a structured channel over ${name}, and shows a Scope that failed as a lost connection`, () =>
      Effect.gen(function* () {
        const { a, b, close } = yield* opening(connect)()
        const [asker, answerer] = [yield* StructuredChannel.make(a, Body), yield* StructuredChannel.make(b, Body)]
        yield* Effect.forkScoped(answerer.handle({ Ask: (message) => message.respond(answer(message.body.number)) }))
        const answers = yield* Effect.forEach(range(100), (index) => asker.request(ask(index)), { concurrency: 10 })
        assert.deepStrictEqual(answers.map(numberIn), range(100))
        yield* close(1, Exit.fail("it broke"))
        assert.strictEqual(yield* tagOf(asker.receive), "ConnectionLost")
      }),
    )
  }

  it.live("loses nothing when it closes while a slow peer still pings", () =>
    Effect.gen(function* () {
      const { a, b, close } = yield* opening(connectTcp)({ closeTimeout: "30 seconds" })
      yield* b.autoPing(1)
      const count = yield* fillUp(a, 60_000, 64 << 20)
      const closing = yield* Effect.forkChild(close(0))
      const slowly = Stream.mapEffect(b.blobs, (blob) => Effect.delay(Effect.succeed(numberOf(blob)), 1))
      assert.deepStrictEqual(yield* Stream.runCollect(slowly), range(count))
      yield* Fiber.join(closing)
    }),
  )
})
