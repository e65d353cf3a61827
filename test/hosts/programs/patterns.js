// patterns.js NAME. Sends a large array to a pool, whose workers run this file with no argument, and over a topic.
import { Effect, Layer, Schema } from "effect"
import { Capnp, IpcPool, Topic } from "effect-ipc"
import { Rpc, RpcClient, RpcGroup, RpcServer } from "effect/rpc"
import assert from "node:assert/strict"
import process from "node:process"

const [name] = process.argv.slice(2)
const Frame = Schema.Struct({ bytes: Schema.Uint8Array })
const Jobs = RpcGroup.make(Rpc.make("Last", { payload: Frame, success: Schema.Number }))

const worker = RpcServer.layer(Jobs).pipe(
  Layer.provide([Jobs.toLayer({ Last: ({ bytes }) => Effect.succeed(bytes.at(-1)) }), IpcPool.layerWorker]),
  Layer.launch,
)

const main = Effect.gen(function* () {
  const frame = { bytes: new Uint8Array(1 << 20).fill(7) }
  assert.equal(yield* (yield* RpcClient.make(Jobs)).Last(frame), 7)

  const Body = Capnp.fromSchema(Frame)
  const frames = yield* Topic.subscriber(name, Body)
  yield* (yield* Topic.publisher(name, Body)).publish(frame)
  assert.equal((yield* frames.receive).body.bytes.at(-1), 7)
  console.log("all arrived")
}).pipe(Effect.scoped, Effect.provide(IpcPool.layer({ module: new URL(import.meta.url) })))

if (name === undefined) Effect.runFork(worker)
else await Effect.runPromise(main)
