// A flood of 64-byte messages, each numbered and sent by itself, timed until the receiver has checked the last.
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { type Pipe, Session, SessionServer } from "effect-ipc"
import { type Case, check, type Peer, type Round, type Server, startServer, timeEach } from "../harness.ts"
import { BLOB_BYTES, netClient, netServer } from "../net.ts"

/** The first byte counts, and the second asks for an acknowledgement. */
const blobs = Array.from({ length: 256 }, (_, index) => Buffer.alloc(BLOB_BYTES, index).fill(0, 1, 2))
const last = Buffer.alloc(BLOB_BYTES, 255)
const acknowledgement = Uint8Array.of(1)

const checkAll = (channel: Pipe.BlobPipe): Effect.Effect<void, unknown> => {
  let expected = 0
  return Stream.runForEach(channel.blobs, (blob) => {
    check(blob.length === BLOB_BYTES && blob[0] === (expected++ & 255) && blob[BLOB_BYTES - 1] === blob[0], "sequence")
    return blob[1] === 0 ? Effect.void : channel.send(acknowledgement)
  })
}

export const server: Peer = Effect.fnUntraced(function* (ready, name = "") {
  const sessions = yield* SessionServer.make(name)
  yield* ready
  return yield* sessions.serve((session) => Effect.flatMap(session.channel, checkAll))
})

export const startFloodServer: Effect.Effect<Server, never, Scope.Scope> = startServer(import.meta.url, "server")

export const baselineServer: Peer = netServer((socket) => {
  let position = 0
  return (buffer, length) => {
    for (let at = -position & (BLOB_BYTES - 1); at < length; at += BLOB_BYTES) {
      check(buffer[at] === (((position + at) / BLOB_BYTES) & 255), "sequence")
      if (buffer[at + 1] !== 0) socket.write(acknowledgement)
    }
    position += length
  }
})

type Loop = (channel: Pipe.BlobPipe, messages: ReadonlyArray<Uint8Array>) => Effect.Effect<void, unknown>

const forEach: Loop = (channel, messages) => Effect.forEach(messages, (blob) => channel.send(blob), { discard: true })

const generator: Loop = Effect.fnUntraced(function* (channel, messages) {
  for (let index = 0; index < messages.length; index++) yield* channel.send(messages[index]!)
})

/** `count` is a multiple of 256. Yields nanoseconds a message. */
export const flood = (channel: Pipe.BlobPipe, count: number, loop: Loop = forEach): Round => {
  const messages = Array.from({ length: count }, (_, index) => (index === count - 1 ? last : blobs[index & 255]!))
  const all = Effect.andThen(loop(channel, messages), channel.receive)
  return Effect.map(
    timeEach(1, () => all),
    ([micros]) => (micros! * 1000) / count,
  )
}

const baselineFlood = Effect.map(netClient(import.meta.url, "baselineServer"), (client): Round =>
  Effect.callback((resume) => {
    const count = 20 * 256
    const start = performance.now()
    let index = 0
    const write = (): void => {
      while (index < count - 1)
        if (!client.socket.write(blobs[index++ & 255]!)) return void client.socket.once("drain", write)
      client.socket.write(last)
    }
    client.onBytes = () => resume(Effect.succeed(((performance.now() - start) * 1e6) / count))
    write()
  }),
)

export const connect: Effect.Effect<Pipe.BlobPipe, unknown, Scope.Scope> = Effect.gen(function* () {
  const { name } = yield* startFloodServer
  return yield* (yield* Session.connect(name)).channel
})

const floods = (loop: Loop): Case["prepare"] =>
  Effect.all(
    { ours: Effect.map(connect, (channel) => flood(channel, 400 * 256, loop)), baseline: baselineFlood },
    { concurrency: 2 },
  )

export const cases: ReadonlyArray<Case> = [
  { name: "one-way", unit: "ns", slices: 4, target: 1 / 15, prepare: floods(forEach) },
  { name: "one-way-generator", unit: "ns", slices: 4, slow: true, prepare: floods(generator) },
]
