// peer.js server|client|both|named NAME. A server runs until its input ends. Each then has to end by itself.
import { Effect } from "effect"
import * as ipc from "effect-ipc"
import process from "node:process"
import { call, serve, useNamedObjects } from "./traffic.js"

const [role, name] = process.argv.slice(2)

const inputEnded = Effect.callback((resume) => void process.stdin.on("end", () => resume(Effect.void)).resume())

const program = Effect.gen(function* () {
  if (role === "named") return yield* useNamedObjects(ipc, name)
  if (role !== "client") yield* serve(ipc, name)
  if (role === "server") return yield* inputEnded
  console.log(JSON.stringify({ fastPath: yield* call(ipc, name) }))
})

void Effect.runPromise(Effect.scoped(program))
