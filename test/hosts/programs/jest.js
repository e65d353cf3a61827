// Run by Jest, twice in one process. Each time it loads the package anew, in a realm with its own Uint8Array.
import { Effect } from "effect"
import * as ipc from "effect-ipc"
import { call, serve, useNamedObjects } from "./traffic.js"

test("a client and a server talk", async () => {
  const name = process.env.APP
  const program = Effect.andThen(serve(ipc, name), Effect.andThen(useNamedObjects(ipc, name), call(ipc, name)))
  expect(await Effect.runPromise(Effect.scoped(program))).toBe(true)
}, 60_000)
