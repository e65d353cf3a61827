import { assert, it } from "@effect/vitest"
import { Effect, Exit, Fiber, Scope, Stream } from "effect"
import { Socket } from "effect/socket"
import { NativeHandle } from "#core"
import { Pipe, PipeSocket } from "#transport"
import { text } from "node:stream/consumers"
import { startScript } from "../../../test/support/child.ts"
import { resourceCounts } from "../../../test/support/resources.ts"
import { numbered, numberOf, opening, tagOf } from "../../transport/test/support/conformance.ts"
import { SessionServer } from "../src/index.ts"
import { connectSession, freshApp } from "./support.ts"

const open = opening(connectSession({}))

it.live("a Sink sends a Stream at the reader's pace, and ends sending unless told not to", () =>
  Effect.gen(function* () {
    const { a, b } = yield* open()
    let pulled = 0
    const blobs = Stream.iterate(0, (number) => number + 1).pipe(
      Stream.take(500),
      Stream.map((number) => (pulled++, numbered(number, 4096))),
    )
    const sending = yield* Stream.run(blobs, Pipe.sink(a, { end: false })).pipe(
      Effect.andThen(Stream.run(Stream.make(numbered(500)), Pipe.sink(a))),
      Effect.forkChild,
    )
    yield* Effect.sleep(50)
    assert.isBelow(pulled, 100)
    const numbers = yield* Stream.runCollect(Stream.map(b.blobs, numberOf))
    assert.deepStrictEqual(numbers, [...Array(501).keys()])
    yield* Fiber.join(sending)
  }),
)

it.live("a Sink does not pass a failed Stream for a whole one", () =>
  Effect.gen(function* () {
    const { a, b } = yield* open()
    yield* Effect.flip(Stream.run(Stream.concat(Stream.make(numbered(1)), Stream.fail("cut off")), Pipe.sink(a)))
    yield* b.receive
    assert.strictEqual(yield* tagOf(b.tryReceive), "SyncIoWouldBlock")
  }),
)

it.live("a Socket keeps large writes whole, and reports a close and a break apart", () =>
  Effect.gen(function* () {
    const { a, b, close } = yield* open()
    const [ours, theirs] = yield* Effect.forEach([a, b], PipeSocket.make)
    const writer = yield* ours!.writer
    const writing = Effect.forEach(["a", "b", "c"], (letter) => writer.write(letter.repeat(300_000)), {
      concurrency: 3,
    })
    yield* Effect.forkChild(Effect.andThen(writing, writer.write(new Socket.CloseEvent())))
    const pull = yield* Socket.readerString(theirs!)
    let received = ""
    const end = yield* Effect.flip(Effect.forever(Effect.map(pull, (pieces) => (received += pieces.join("")))))
    assert.include(end.reason, { _tag: "SocketCloseError", code: 1000 })
    assert.strictEqual(
      received.replace(/(.)\1*/g, (run, letter) => letter + run.length),
      "a300000b300000c300000",
    )
    assert.strictEqual((yield* Effect.flip(writer.write("late"))).reason._tag, "SocketWriteError")

    const scope = yield* Scope.make()
    const waiting = yield* Effect.forkChild(Effect.flip((yield* Scope.provide(ours!.reader, scope)).pull))
    yield* Effect.yieldNow
    yield* Scope.close(scope, Exit.void)
    assert.strictEqual((yield* Fiber.join(waiting)).reason._tag, "SocketCloseError")
    yield* close(1, Exit.fail("crash"))
    assert.strictEqual((yield* Effect.flip((yield* ours!.reader).pull)).reason._tag, "SocketReadError")
  }),
)

for (const fastPath of [true, false]) {
  it.live(`a passed file, memfd, pipe and socket work with node:fs and node:net (fastPath ${fastPath})`, () =>
    Effect.gen(function* () {
      const app = yield* freshApp()
      const server = yield* SessionServer.make(app, { fastPath })
      const child = yield* startScript(new URL("./programs/descriptorSender.ts", import.meta.url), [
        JSON.stringify(app),
      ])
      yield* Effect.gen(function* () {
        const channel = yield* (yield* server.accept).channel
        const next = Effect.map(channel.receiveHandle, ({ handle }) => handle!)
        for (const expected of ["the rest", "in memory"]) {
          const file = yield* Effect.flatMap(next, NativeHandle.toFileHandle)
          assert.strictEqual(yield* Effect.promise(() => file.readFile("utf8")), expected)
        }
        const [writing, reading, socket] = yield* Effect.replicateEffect(
          Effect.flatMap(next, NativeHandle.toNetSocket),
          3,
        )
        writing!.end("through a pipe")
        assert.strictEqual(yield* Effect.promise(() => text(reading!)), "through a pipe")
        assert.strictEqual(yield* Effect.promise(() => text(socket!.end("echoed"))), "echoed")
      }).pipe(Effect.scoped)
      assert.strictEqual(yield* child.exit, 0, child.stderr())
    }),
  )
}

it.live("a descriptor that cannot be converted stays its owner's, and none leaks", () =>
  Effect.gen(function* () {
    const before = resourceCounts().descriptors
    yield* Effect.gen(function* () {
      const handle = yield* NativeHandle.anonymousFile(Buffer.from("text"))
      assert.include((yield* Effect.flip(NativeHandle.toNetSocket(handle))).message, "toFileHandle")
      yield* NativeHandle.toFileHandle(handle)
      assert.include((yield* Effect.flip(NativeHandle.toFileHandle(handle))).message, "EBADF")
      assert.include((yield* Effect.flip(NativeHandle.toNetSocket(handle))).message, "EBADF")
    }).pipe(Effect.scoped)
    assert.strictEqual(resourceCounts().descriptors, before)
  }),
)
