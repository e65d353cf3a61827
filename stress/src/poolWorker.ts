import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as RpcServer from "effect/rpc/RpcServer"
import { IpcPool, SharedArray } from "effect-ipc"
import { appendFileSync } from "node:fs"
import { Jobs, JOURNAL_VARIABLE } from "./poolJobs.ts"

const handlers = Jobs.toLayer({
  Raise: Effect.fnUntraced(function* ({ bytes, millis, number }) {
    appendFileSync(process.env[JOURNAL_VARIABLE]!, `${number}\n`)
    if (millis > 0) yield* Effect.sleep(millis)
    const raised = number % 2 === 0 ? SharedArray.make(Uint8Array, bytes.length) : new Uint8Array(bytes.length)
    for (let at = 0; at < bytes.length; at++) raised[at] = bytes[at]! + 1
    return { number, bytes: raised }
  }),
})

await RpcServer.layer(Jobs).pipe(
  Layer.provide(handlers),
  Layer.provide(IpcPool.layerWorker),
  Layer.launch,
  Effect.runPromise,
)
