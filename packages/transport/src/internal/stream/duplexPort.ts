import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { Duplex } from "node:stream"
import type { Settings } from "../pipe/options.ts"
import type { Port } from "../pipe/Port.ts"
import { streamFailure } from "./failures.ts"
import { type ByteStream, openStreamPort } from "./streamPort.ts"

const byteStreamOf = (duplex: Duplex, resource: string): ByteStream => {
  let onChange: (() => void) | undefined
  // The listener for "error" stays for good, since an error without one would end the process.
  for (const event of ["readable", "end", "error", "close"]) duplex.on(event, () => onChange?.())

  const read = Effect.callback<ReadonlyArray<Uint8Array>, unknown>((resume) => {
    onChange = () => {
      const piece: Uint8Array | null = duplex.read()
      if (piece === null && !duplex.readableEnded && !duplex.destroyed) return
      onChange = undefined
      resume(piece === null ? Effect.fail(streamFailure(duplex.errored, resource)) : Effect.succeed([piece]))
    }
    onChange()
  })

  const write = (bytes: Uint8Array): Effect.Effect<void, unknown> =>
    Effect.callback((resume) => {
      duplex.write(bytes, (error) => resume(error ? Effect.fail(streamFailure(error, resource)) : Effect.void))
      // Node calls back later even if the system has taken it all.
      if (duplex.writable && duplex.writableLength === 0) resume(Effect.void)
    })

  return { read, write }
}

/** A port over a connected Node stream, such as a Unix socket of `node:net`, which it takes and destroys. */
export const openDuplexPort = (
  duplex: Duplex,
  resource: string,
  settings: Settings,
): Effect.Effect<Port, never, Scope.Scope> =>
  Effect.addFinalizer(() => Effect.sync(() => duplex.destroy())).pipe(
    Effect.flatMap(() => openStreamPort(byteStreamOf(duplex, resource), resource, settings)),
    Effect.uninterruptible,
  )
