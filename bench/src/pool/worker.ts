import { Effect, Layer } from "effect"
import { RpcServer } from "effect/rpc"
import { IpcPool, IpcRpc, SharedArray } from "effect-ipc"
import { Jobs } from "./Jobs.ts"
import { BYTES, churn, pattern, stamp, stampOf } from "./work.ts"

const plain = pattern(new Uint8Array(BYTES))
const shared = pattern(SharedArray.make(Uint8Array, BYTES))

const handlers = Jobs.toLayer({
  Empty: () => Effect.void,
  Plain: ({ bytes }) => Effect.sync(() => stamp(plain, stampOf(bytes) + 1)),
  InPlace: ({ bytes }) => Effect.as(IpcRpc.release(bytes), stamp(shared, stampOf(bytes) + 1)),
  Allocated: ({ bytes }) => Effect.sync(() => SharedArray.make(Uint8Array, BYTES).fill(stampOf(bytes) + 1)),
  Churn: ({ steps }) => Effect.sync(() => churn(steps)),
})

await RpcServer.layer(Jobs).pipe(
  Layer.provide(handlers),
  Layer.provide(IpcPool.layerWorker),
  Layer.launch,
  Effect.runPromise,
)
