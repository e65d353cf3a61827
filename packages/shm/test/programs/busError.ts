// Opens a classic pool, then touches a truncated mapping that is not a pool.
import { native } from "#native"
import { Effect } from "effect"
import { ftruncateSync } from "node:fs"
import { Arena } from "../../src/index.ts"

await Effect.gen(function* () {
  yield* Arena.openClassic(process.argv[2]!)
  const fd = native.createMemfd("other", 4096)
  const bytes = new Uint8Array(native.map(fd, 4096, 0) as ArrayBuffer)
  ftruncateSync(fd, 0)
  console.log(bytes[0])
}).pipe(Effect.scoped, Effect.runPromise)
