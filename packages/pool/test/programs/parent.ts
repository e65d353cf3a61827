// Keeps one worker idle and one in a busy loop, and prints their pids.
import { Effect } from "effect"
import { RpcClient } from "effect/rpc"
import { IpcPool } from "../../src/index.ts"
import { Jobs } from "./jobs.ts"

const program = Effect.gen(function* () {
  const jobs = yield* RpcClient.make(Jobs)
  console.log(JSON.stringify((yield* IpcPool.status).pids))
  yield* jobs.Spin({ label: "spinning" })
})

const pool = IpcPool.layer({
  module: process.env.WORKER ?? process.argv[1]!,
  size: 2,
  fastPath: !process.execArgv.includes("--no-addons"),
})
await Effect.runPromise(Effect.provide(Effect.scoped(program), pool))
