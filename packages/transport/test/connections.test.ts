import { assert, describe, it } from "@effect/vitest"
import { Effect, Exit, Fiber, Scope, Stream } from "effect"
import { startScript } from "../../../test/support/child.ts"
import { uniqueName } from "../../../test/support/resources.ts"
import {
  blobConformance,
  fileWith,
  fillUp,
  handleConformance,
  numbered,
  numberOf,
  opening,
  tagOf,
  textIn,
} from "./support/conformance.ts"
import { connectOver, transports } from "./support/connect.ts"

for (const [name, transport] of Object.entries(transports)) {
  blobConformance(name, connectOver(transport))
  handleConformance(name, connectOver(transport))

  describe(`${name} as a connection`, () => {
    const open = opening(connectOver(transport))
    const withChild = Effect.gen(function* () {
      const acceptor = yield* transport.listen(uniqueName())
      const child = yield* startScript(new URL("./support/echoChild.ts", import.meta.url), [name, acceptor.name])
      return { child, pipe: yield* acceptor.accept }
    })

    it.live("talks to another process, which lives exactly as long as the conversation", () =>
      Effect.gen(function* () {
        const { child, pipe } = yield* withChild
        assert.deepStrictEqual(yield* pipe.peerCredentials, {
          pid: child.pid,
          uid: process.geteuid!(),
          gid: process.getegid!(),
        })
        for (let index = 0; index < 20_000; index++) {
          yield* pipe.send(numbered(index, 8 + (index % 300)))
          if (numberOf(yield* pipe.receive) !== index) assert.fail(`echo ${index} differs`)
        }
        yield* pipe.sendHandle({ handle: yield* fileWith("there and back") })
        assert.strictEqual(textIn((yield* pipe.receiveHandle).handle), "there and back")
        yield* pipe.endSending
        assert.deepStrictEqual(yield* Stream.runCollect(pipe.blobs), [])
        assert.strictEqual(yield* child.exit, 0)
      }),
    )

    it.live("tells a waiting receiver that the peer was killed", () =>
      Effect.gen(function* () {
        const { child, pipe } = yield* withChild
        yield* Effect.andThen(pipe.send(numbered(1)), pipe.receive)
        const waiting = yield* Effect.forkChild(tagOf(pipe.receive))
        yield* child.kill()
        assert.strictEqual(yield* Fiber.join(waiting), "ConnectionLost")
        assert.strictEqual(yield* tagOf(pipe.send(numbered(2))), "LowLvlTransportHosedCannotSend")
        assert.strictEqual(yield* tagOf(pipe.peerCredentials), "LowLvlTransportHosed")
      }),
    )

    it.live("tells a suspended sender that the peer was killed", () =>
      Effect.gen(function* () {
        const { child, pipe } = yield* withChild
        yield* child.kill("SIGSTOP")
        yield* fillUp(pipe)
        const waiting = yield* Effect.forkChild(tagOf(pipe.send(numbered(1))))
        yield* child.kill()
        assert.include(["ConnectionLost", "LowLvlTransportHosedCannotSend"], yield* Fiber.join(waiting))
      }),
    )

    it.live("does not pass a Scope that failed off as a graceful close", () =>
      Effect.gen(function* () {
        const { a, b, close } = yield* open()
        yield* a.send(numbered(1))
        yield* close(0, Exit.fail("the producer broke"))
        assert.strictEqual(numberOf(yield* b.receive), 1)
        assert.strictEqual(yield* tagOf(b.receive), "ConnectionLost")
      }),
    )

    it.live("leaves a descriptor in the pipe when a blob is asked for", () =>
      Effect.gen(function* () {
        const { a, b } = yield* open()
        yield* a.sendHandle({ handle: yield* fileWith("kept") })
        assert.strictEqual(yield* tagOf(b.receive), "BlobReceiverGotNonBlob")
        assert.strictEqual(textIn((yield* b.receiveHandle).handle), "kept")
      }),
    )

    it.live("names what is wrong with a name", () =>
      Effect.gen(function* () {
        const scope = yield* Scope.make()
        const acceptor = yield* Scope.provide(transport.listen(uniqueName().padEnd(107, "x")), scope)
        assert.include(yield* Effect.flip(transport.listen(acceptor.name)), { errnoName: "EADDRINUSE" })
        assert.strictEqual(yield* tagOf(transport.listen(`${acceptor.name}x`)), "InvalidArgument")
        const waiting = yield* Effect.forkChild(tagOf(acceptor.accept), { startImmediately: true })
        yield* Scope.close(scope, Exit.void)
        assert.strictEqual(yield* Fiber.join(waiting), "ObjectShutdownAbortedCompletionHandler")
        const refused = yield* Effect.flip(transport.connect(`${uniqueName()}\u001b[2J`))
        assert.include(refused, { errnoName: "ECONNREFUSED" })
        assert.notInclude(refused.message, "\u001b")
      }),
    )
  })
}
