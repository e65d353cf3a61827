// The baseline: the same bytes over a plain Unix socket, as fast as `node:net` goes. There is no framing and no copy
// but the kernel's. The server writes from where the file lies, and the reader reads into memory that is already warm.
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { createHash } from "node:crypto"
import { Socket } from "node:net"
import { Failure, reasonOf } from "../Failure.ts"
import { type Transfer, slices, SOCKET_FD } from "./protocol.ts"

/** The reader asks for this much at a time and hashes it with the clock stopped, so it never holds a second copy. */
const WINDOW_BYTES = 16 * 2 ** 20
const REQUEST = Uint8Array.of(1)

/** An empty file still takes a round trip, of one byte that is not part of it. */
const windowsOf = (parts: Iterable<Uint8Array>, size: number): Array<Uint8Array> =>
  size === 0 ? [REQUEST] : [...slices(parts, size, WINDOW_BYTES)]

/** Answers each request with the next window. */
export const serveWindows = (socket: Socket, parts: Iterable<Uint8Array>, size: number): void => {
  const windows = windowsOf(parts, size)
  let requests = 0
  socket.on("data", () => socket.write(windows[requests++ % windows.length]!))
}

/** Yields an Effect that fetches the whole file each time it runs. `parts` tells only where the windows end. */
export const openFetcher = Effect.fnUntraced(function* <E>(
  parts: Iterable<Uint8Array>,
  size: number,
  progress: (done: number) => Effect.Effect<void, E>,
): Effect.fn.Return<Effect.Effect<Transfer, Failure | E>, never, Scope.Scope> {
  const lengths = windowsOf(parts, size).map((window) => window.length)
  const buffer = Buffer.alloc(Math.min(size + 1, WINDOW_BYTES), 1)
  let filled = 0
  let wanted = 0
  let settle: (result: Effect.Effect<void, Failure>) => void = () => {}
  const onread = {
    buffer: () => buffer.subarray(filled),
    callback: (count: number): boolean => {
      filled = (filled + count) % wanted
      // Later, so that Node takes the buffer for the next read first.
      if (filled === 0) queueMicrotask(() => settle(Effect.void))
      return true
    },
  }
  const socket = yield* Effect.acquireRelease(
    Effect.sync(() => new Socket({ fd: SOCKET_FD, onread })),
    (socket) => Effect.sync(() => socket.destroy()),
  )
  const fail = (reason: string): void => settle(Effect.fail(new Failure({ message: `the socket broke: ${reason}` })))
  socket.on("error", (error) => fail(reasonOf(error))).on("end", () => fail("it was closed"))

  return Effect.gen(function* () {
    const hash = createHash("sha256")
    let [bytes, roundTripMillis, hashMillis] = [0, 0, 0]
    for (wanted of lengths) {
      const asked = performance.now()
      yield* Effect.callback<void, Failure>((resume) => {
        settle = resume
        socket.write(REQUEST)
      })
      const arrived = performance.now()
      const received = buffer.subarray(0, Math.min(wanted, size))
      hash.update(received)
      hashMillis += performance.now() - arrived
      roundTripMillis += arrived - asked
      bytes += received.length
      if (bytes < size) yield* progress(bytes)
    }
    return { bytes, sha256: hash.digest("hex"), roundTripMillis, hashMillis }
  })
})
