// A server that stands still until its client has sent and gone, then writes, and only then reads. Prints the bytes.
import { Effect, Stream } from "effect"
import { SessionServer } from "effect-ipc"
import { readSync, writeSync } from "node:fs"

await Effect.gen(function* () {
  const server = yield* SessionServer.make(JSON.parse(process.argv[2]!), { fastPath: false })
  const channel = yield* (yield* server.accept).channel
  writeSync(1, '"accepted"\n')
  readSync(0, Buffer.alloc(16))
  yield* Effect.ignore(channel.send(Uint8Array.of(1)))
  const blobs = yield* Stream.runCollect(channel.blobs)
  console.log(blobs.reduce((sum, blob) => sum + blob.length, 0))
}).pipe(Effect.scoped, Effect.runPromise)
