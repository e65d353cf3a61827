import { assert, describe, it } from "@effect/vitest"
import { Cause, Context, Effect, Fiber, Queue, Stream } from "effect"
import { PipeConformance } from "../../testing/src/index.ts"
import { Channel, Pipe, PipeSocket, SocketStream, StructuredChannel } from "../src/index.ts"
import { connectTwoPipes } from "./structured/carriers.ts"
import { structuredConformance } from "./structured/suite.ts"
import { assertUsable, Body, bytes, note, numberIn, range, settled } from "./structured/support.ts"
import { fileWith, numbered, numberOf, opening, tagOf, textIn } from "./support/conformance.ts"
import { connectOver } from "./support/connect.ts"
import { blobQueue, connectEffectQueues, overQueues, plainCopy, wrapping } from "./support/custom.ts"

const sockets = connectOver(SocketStream)
const plainSockets = wrapping(sockets, (pipe) => Effect.succeed(plainCopy(pipe)))
const remadeSockets = wrapping(sockets, (pipe, options) => Pipe.make(pipe, options))
const plainChannels = wrapping(plainSockets, (handles) => Channel.make({ handles }))

PipeConformance.blobs("Pipe.make over Effect's queues", connectEffectQueues, { maxBufferedBytes: 1 << 20 })
PipeConformance.blobs("Pipe.make over a transport with its own pings", remadeSockets)
PipeConformance.handles("Pipe.make over a transport with its own pings", remadeSockets)
PipeConformance.blobs("a Channel of a user's pipe", plainChannels)
PipeConformance.handles("a Channel of a user's pipe", plainChannels)

structuredConformance("a user's pipe", { connect: plainSockets, descriptors: 1, largest: 65_520, isUsers: true })

describe("Pipe.make", () => {
  const idle = { maxBlobSize: 128, send: () => Effect.void, receive: Effect.never, endSending: Effect.void }

  it.live("names what a transport lacks", () =>
    Effect.gen(function* () {
      const mistakes = [
        [undefined, "an object with a maxBlobSize"],
        [Effect.succeed(idle), "yield* it first"],
        [{ ...idle, maxBlobSize: Number.NaN }, "maxBlobSize must be 1 or more"],
        [{ ...idle, receive: () => Effect.never }, "receive must be an Effect"],
        [{ ...idle, endSending: undefined }, "endSending must be an Effect"],
        [{ ...idle, sendHandle: idle.send }, "receiveHandle must be an Effect"],
      ] as const
      for (const [transport, words] of mistakes) {
        for (const making of [Pipe.make(transport as never), StructuredChannel.make(transport as never, Body)]) {
          assert.include((yield* Effect.flip(making)).message, words)
        }
      }
    }),
  )

  it.live("gives typed errors for whatever a transport fails with or throws, after what came before", () =>
    Effect.gen(function* () {
      const thrown = new Error("the wire \u001b[2Jmelted")
      const left = [numbered(1)]
      const pipe = yield* Pipe.make({
        ...idle,
        send: () => {
          throw thrown
        },
        receive: Effect.suspend(() => (left.length > 0 ? Effect.succeed(left.pop()!) : Effect.fail("no carrier"))),
      })
      const error = yield* Effect.flip(pipe.send(numbered(1)))
      assert.include(error, { _tag: "LowLvlTransportHosedCannotSend", cause: thrown })
      assert.include(error.message, "the wire \\u001b[2Jmelted")
      assert.strictEqual(numberOf(yield* pipe.receive), 1)
      assert.include(yield* Effect.flip(pipe.receive), {
        _tag: "LowLvlTransportHosedCannotReceive",
        cause: "no carrier",
      })
    }),
  )

  it.live("ends on anything received that is no blob, or too large", () =>
    Effect.gen(function* () {
      for (const wrong of [undefined, null, "text", new Uint8Array(129)]) {
        const pipe = yield* Pipe.make({ ...idle, receive: Effect.succeed(wrong as Uint8Array) })
        assert.strictEqual(yield* tagOf(pipe.receive), "ProtocolViolation")
      }
    }),
  )

  it.live("is safe from a transport that reuses its buffer, and reads only so far ahead", () =>
    Effect.gen(function* () {
      const buffer = Buffer.alloc(128)
      let reads = 0
      const pipe = yield* Pipe.make({ ...idle, receive: Effect.sync(() => buffer.fill(reads++)) })
      assert.isBelow(yield* settled(() => reads), 1024)
      const received = yield* Effect.replicateEffect(pipe.receive, 3000)
      assert.isTrue(received.every((blob, index) => blob[127] === (index & 255)))
    }),
  )

  it.live("lets timers run under a flood of pings", () =>
    Effect.gen(function* () {
      const pipe = yield* Pipe.make({ ...idle, receive: Effect.succeed(new Uint8Array(0)) })
      assert.strictEqual(yield* tagOf(Effect.timeout(pipe.receive, 20)), "TimeoutError")
    }),
  )

  it.live("calls a class's methods, with the services of its maker", () =>
    Effect.gen(function* () {
      const Line = Context.Service<Effect.Success<ReturnType<typeof blobQueue>>>("Line")
      class Loop {
        readonly #line = Line
        maxBlobSize = Infinity
        send(blob: Uint8Array) {
          return this.#line.use((line) => Queue.offer(line, blob))
        }
        get receive() {
          return this.#line.use(Queue.take)
        }
        endSending = Effect.void
      }
      const pipe = yield* Effect.provideServiceEffect(Pipe.make(new Loop()), Line, blobQueue())
      assert.strictEqual(numberOf(yield* Effect.andThen(pipe.send(numbered(7)), pipe.receive)), 7)
    }),
  )
})

describe("A user's pipe", () => {
  const flipped = (blob: Uint8Array) => blob.map((byte) => byte ^ 0x5a)
  /** Replaces two members of a copy, as one would to encrypt or to count. */
  const scrambled = <P extends Pipe.BlobPipe>(pipe: P, sent: Array<Uint8Array> = []): P => ({
    ...pipe,
    send: (blob: Uint8Array) => Effect.suspend(() => (sent.push(blob), pipe.send(flipped(blob)))),
    receive: Effect.map(pipe.receive, flipped),
  })

  it.live("that is a copy of a built-in one has its own members called", () =>
    Effect.gen(function* () {
      const { a, b } = yield* opening(sockets)()
      const sent: Array<Uint8Array> = []
      const first = yield* StructuredChannel.make(scrambled(a, sent), Body)
      yield* assertUsable(first, yield* StructuredChannel.make(yield* Channel.make({ handles: scrambled(b) }), Body))
      assert.isNotEmpty(sent)
    }),
  )

  it.live("that wraps a channel of two pipes keeps order across them, and ends both last", () =>
    Effect.gen(function* () {
      const { a, b } = yield* opening(connectTwoPipes)()
      const ours = yield* StructuredChannel.make({ ...a, send: (blob) => Effect.delay(a.send(blob), 1) }, Body)
      const theirs = yield* StructuredChannel.make(b, Body)
      const handle = yield* fileWith("attached")
      for (const index of range(6)) yield* ours.send(note(index), index % 2 === 0 ? { handle } : undefined)
      yield* ours.endSending()
      const seen = Stream.map(theirs.messages, (message) => [
        numberIn(message),
        message.handle && textIn(message.handle),
      ])
      assert.deepStrictEqual(
        yield* Stream.runCollect(seen),
        range(6).map((index) => [index, index % 2 === 0 ? "attached" : undefined]),
      )
    }),
  )

  it.live("is bundled with a built-in one, whole or as two ends", () =>
    Effect.gen(function* () {
      const blobs = yield* opening(connectEffectQueues)()
      const handles = yield* opening(sockets)()
      const ends = { sender: plainCopy(blobs.b), receiver: blobs.b }
      const first = yield* Channel.make({ blobs: plainCopy(blobs.a), handles: handles.a })
      const second = yield* Channel.make({ blobs: ends, handles: handles.b })
      assert.strictEqual((yield* first.peerCredentials)?.pid, process.pid)
      const [a, b] = [yield* StructuredChannel.make(first, Body), yield* StructuredChannel.make(second, Body)]
      yield* a.send(note(1), { handle: yield* fileWith("attached") })
      assert.strictEqual(textIn((yield* b.receive).handle), "attached")
      yield* assertUsable(a, b)
    }),
  )

  it.live("pushes back on a structured channel, whose end does not overtake its messages", () =>
    Effect.gen(function* () {
      const [up, down] = [yield* blobQueue(), yield* blobQueue()]
      const a = yield* StructuredChannel.make(plainCopy(yield* Pipe.make(overQueues(up, down))), Body)
      let sent = 0
      const send = (index: number) => Effect.map(a.send(bytes(index, 30_000)), () => sent++)
      const sending = yield* Effect.forkChild(Effect.andThen(Effect.forEach(range(200), send), a.endSending()))
      assert.isBelow(yield* settled(() => sent), 20)
      const b = yield* StructuredChannel.make(yield* Pipe.make(overQueues(down, up)), Body)
      assert.deepStrictEqual(yield* Stream.runCollect(Stream.map(b.messages, numberIn)), range(200))
      yield* Fiber.join(sending)
    }),
  )

  it.live("is taken over by one structured channel only", () =>
    Effect.gen(function* () {
      const { a } = yield* opening(plainSockets)()
      yield* StructuredChannel.make(a, Body)
      assert.include((yield* Effect.flip(StructuredChannel.make(a, Body))).message, "something else reads")
    }),
  )

  it.live("is an Effect Socket too", () =>
    Effect.gen(function* () {
      const { a, b } = yield* opening(sockets)()
      const socket = yield* PipeSocket.make(scrambled(a))
      yield* Effect.scoped(Effect.flatMap(socket.writer, (writer) => writer.write(numbered(3))))
      assert.deepStrictEqual(yield* Stream.runCollect(b.blobs), [flipped(numbered(3))])
    }),
  )

  it.live("ends gracefully with Done", () =>
    Effect.gen(function* () {
      const pipe = yield* Pipe.make({ ...overQueues(yield* blobQueue(), yield* blobQueue()), receive: Cause.done() })
      assert.strictEqual(yield* tagOf(pipe.receive), "ReceivesFinishedCannotReceive")
    }),
  )
})
