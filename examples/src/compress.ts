// Compresses the files of a folder on every core, and shows progress. A crash in one file costs that file alone.
//
//   npm run build && node examples/dist/compress.js FOLDER OUTPUT_FOLDER
import { Console, Effect, Stream } from "effect"
import { RpcClient } from "effect/rpc"
import { IpcPool } from "effect-ipc"
import { mkdirSync, readdirSync } from "node:fs"
import { join } from "node:path"
import { Compressor } from "./compressJobs.ts"

const [from, to] = process.argv.slice(2)
if (from === undefined || to === undefined) {
  console.error("Usage: compress.js FOLDER OUTPUT_FOLDER")
  process.exit(2)
}

const main = Effect.gen(function* () {
  const compressor = yield* RpcClient.make(Compressor)
  const files = readdirSync(from, { withFileTypes: true }).filter((entry) => !entry.isDirectory())
  mkdirSync(to, { recursive: true })

  const compress = (name: string): Effect.Effect<void> => {
    const label = JSON.stringify(name)
    return compressor.Compress({ source: join(from, name), target: join(to, `${name}.gz`) }).pipe(
      Stream.runForEach(({ read, size, written }) =>
        Console.log(`${label}: ${size === 0 ? 100 : Math.floor((100 * read) / size)}%, ${written} bytes written`),
      ),
      Effect.catch((error) => {
        process.exitCode = 1
        return Console.error(`${label} failed: ${error._tag === "FileError" ? error.code : error.message}`)
      }),
    )
  }
  // The pool decides how many run at once.
  yield* Effect.forEach(files, ({ name }) => compress(name), { concurrency: "unbounded" })
})

const pool = IpcPool.layer({ module: new URL("./compressWorker.js", import.meta.url) })
await Effect.runPromise(Effect.provide(Effect.scoped(main), pool))
