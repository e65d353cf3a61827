// A worker of compress.ts. It may block, since it has a process to itself.
import { Effect, Layer, type Scope, Stream } from "effect"
import { RpcServer } from "effect/rpc"
import { IpcPool } from "effect-ipc"
import { closeSync, fstatSync, openSync, readSync, writeFileSync } from "node:fs"
import { gzipSync } from "node:zlib"
import { Compressor, FileError } from "./compressJobs.ts"

const block = Buffer.alloc(4 * 2 ** 20)

const attempt = <A>(run: () => A): Effect.Effect<A, FileError> =>
  Effect.try({ try: run, catch: (error) => new FileError({ code: (error as NodeJS.ErrnoException).code ?? "" }) })

const open = (path: string, flags: string): Effect.Effect<number, FileError, Scope.Scope> =>
  Effect.acquireRelease(
    attempt(() => openSync(path, flags)),
    (fd) => Effect.sync(() => closeSync(fd)),
  )

const handlers = Compressor.toLayer({
  Compress: ({ source, target }) =>
    Effect.gen(function* () {
      const input = yield* open(source, "r")
      const output = yield* open(target, "w")
      const { size } = fstatSync(input)
      let read = 0
      let written = 0
      // A gzip file may be a run of members, so each block is one.
      const compressBlock = attempt(() => {
        const length = readSync(input, block)
        const packed = gzipSync(block.subarray(0, length))
        writeFileSync(output, packed)
        read += length
        written += packed.length
        return { size, read, written }
      })
      return Stream.take(Stream.fromEffectRepeat(compressBlock), Math.max(1, Math.ceil(size / block.length)))
    }).pipe(Stream.unwrap),
})

await RpcServer.layer(Compressor).pipe(
  Layer.provide(handlers),
  Layer.provide(IpcPool.layerWorker),
  Layer.launch,
  Effect.runPromise,
)
