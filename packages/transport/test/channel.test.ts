import { assert, describe, it } from "@effect/vitest"
import { Effect, Stream } from "effect"
import { Channel, MqStream, SocketStream } from "../src/index.ts"
import { blobConformance, type Connect, fileWith, handleConformance, numbered } from "./support/conformance.ts"
import { numberOf, opening, tagOf, textIn } from "./support/conformance.ts"
import { connectOver } from "./support/connect.ts"
import { connectQueues, twoHandles } from "./support/queues.ts"

const sockets = connectOver(SocketStream)

const channels =
  (blobs: Connect<Channel.Pipes["blobs"]> | undefined, handles?: typeof sockets): Connect<Channel.Channel> =>
  (scopes, options) =>
    Effect.gen(function* () {
      const blobEnds = blobs && (yield* blobs(scopes, options))
      const handleEnds = handles && (yield* handles(scopes, options))
      const end = (index: 0 | 1) => Channel.make({ blobs: blobEnds?.[index], handles: handleEnds?.[index] })
      return [yield* end(0), yield* end(1)] as const
    })

const shapes = {
  "a socket for blobs": channels(sockets),
  "a socket for handles": channels(undefined, sockets),
  "two queues": channels(connectQueues("posix")),
  "two queues and a socket": channels(connectQueues("bipc"), sockets),
}

for (const [shape, connect] of Object.entries(shapes)) {
  blobConformance(`a Channel of ${shape}`, connect)
  if (shape.endsWith("handles") || shape.endsWith("a socket")) handleConformance(`a Channel of ${shape}`, connect)
}

describe("Channel", () => {
  it.live("refuses descriptors without a handles pipe, and knows its peer only through a socket", () =>
    Effect.gen(function* () {
      for (const shape of ["a socket for blobs", "two queues"] as const) {
        const { a } = yield* opening(shapes[shape])()
        assert.isFalse(a.carriesHandles)
        assert.strictEqual(yield* tagOf(a.sendHandle({ handle: yield* fileWith("") })), "InvalidArgument")
        assert.strictEqual(yield* tagOf(a.receiveHandle), "InvalidArgument")
        assert.strictEqual((yield* a.peerCredentials)?.pid, shape === "two queues" ? undefined : process.pid)
      }
    }),
  )

  it.live("keeps two pipes apart, and ends both", () =>
    Effect.gen(function* () {
      const { a, b } = yield* opening(shapes["two queues and a socket"])()
      yield* a.sendHandle({ handle: yield* fileWith("by socket") })
      yield* Effect.andThen(a.send(numbered(1)), a.endSending)
      assert.deepStrictEqual((yield* Stream.runCollect(b.blobs)).map(numberOf), [1])
      const messages = yield* Stream.runCollect(b.handles)
      assert.deepStrictEqual(
        messages.map(({ handle }) => textIn(handle)),
        ["by socket"],
      )
    }),
  )

  it.live("takes a separate sender and receiver, and refuses what is no pipe", () =>
    Effect.gen(function* () {
      const [first, second] = yield* twoHandles("posix")
      const blobs = { sender: yield* MqStream.sender(first), receiver: yield* MqStream.receiver(second) }
      const channel = yield* Channel.make({ blobs })
      assert.strictEqual(numberOf(yield* Effect.andThen(channel.send(numbered(1)), channel.receive)), 1)
      for (const pipes of [{}, { blobs: {} }, { handles: channel }]) {
        assert.strictEqual(yield* tagOf(Channel.make(pipes as Channel.Pipes)), "InvalidArgument")
      }
    }),
  )
})
