// twoCopies.js NAME PATH. The copy of the package at PATH and the usual one serve each other, in one thread.
import { Effect } from "effect"
import * as first from "effect-ipc"
import assert from "node:assert/strict"
import { call, serve } from "./traffic.js"

const [name, path] = process.argv.slice(2)
const second = await import(path)
assert.notEqual(first.Session.connect, second.Session.connect)

const program = Effect.gen(function* () {
  yield* Effect.all([serve(first, `${name}a`), serve(second, `${name}b`)])
  // Whatever names a copy makes up must differ from the other's.
  yield* Effect.all([first.IpcMemory.make(), second.IpcMemory.make()])
  const both = yield* Effect.all([call(second, `${name}a`), call(first, `${name}b`)], { concurrency: 2 })
  console.log(JSON.stringify({ fastPath: both.every(Boolean) }))
})
await Effect.runPromise(Effect.scoped(program))
