// Effect marks `effect/socket` as unstable, so PipeSocket loads it on first use and passes it in.
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Pull from "effect/Pull"
import type * as Socket from "effect/socket/Socket"
import * as Stream from "effect/Stream"
import type { BlobPipe } from "../../Pipe.ts"
import { type Outlet, whenReady } from "../pipe/Outlet.ts"
import { outletOf } from "../pipe/portsOf.ts"
import { shouldYield, spend } from "../pipe/turn.ts"
import { NORMAL_CLOSE } from "./effectSocket.ts"

type Sockets = typeof Socket

const failure = (sockets: Sockets, reason: Socket.SocketErrorReason): Socket.SocketError =>
  new sockets.SocketError({ reason })
const closed = (sockets: Sockets): Socket.SocketError =>
  failure(sockets, new sockets.SocketCloseError({ code: NORMAL_CLOSE }))

const readerOf = (sockets: Sockets, pipe: BlobPipe): Socket.Socket["reader"] =>
  Effect.gen(function* () {
    const blobs = yield* Stream.toPull(
      Stream.mapError(pipe.blobs, (cause) => failure(sockets, new sockets.SocketReadError({ cause }))),
    )
    const released = yield* Deferred.make<never, Socket.SocketError>()
    yield* Effect.addFinalizer(() => Deferred.fail(released, closed(sockets)))
    const pull = Pull.catchDone(blobs, () => Effect.fail(closed(sockets)))
    return { pull: Effect.raceFirst(Deferred.await(released), pull), upgrade: sockets.SocketUpgradeError.unsupported }
  })

/** Never suspends between two blobs, so a write goes whole or not at all. */
const writeNow = (
  sockets: Sockets,
  outlet: Outlet,
  chunks: ReadonlyArray<Uint8Array | string>,
): Effect.Effect<void, Socket.SocketError> => {
  const { maxBlobSize, refusal } = outlet
  for (const chunk of refusal === undefined ? chunks : []) {
    const bytes = typeof chunk === "string" ? Buffer.from(chunk) : chunk
    spend(bytes.length)
    for (let at = 0; at < bytes.length; at += maxBlobSize)
      outlet.write(bytes, at, Math.min(at + maxBlobSize, bytes.length))
  }
  outlet.flush()
  const cause = refusal ?? outlet.failure
  if (cause !== undefined) return Effect.fail(failure(sockets, new sockets.SocketWriteError({ cause })))
  return shouldYield() ? Effect.yieldNow : Effect.void
}

const writerOf = (sockets: Sockets, outlet: Outlet): Socket.Socket["writer"] => {
  const end = Effect.sync(() => outlet.end())
  const writeAll: Socket.Writer["writeAll"] = (chunks) =>
    Effect.suspend(() => whenReady(outlet, () => writeNow(sockets, outlet, chunks)))
  const write: Socket.Writer["write"] = (chunk) => (sockets.isCloseEvent(chunk) ? end : writeAll([chunk]))
  return Effect.acquireRelease(Effect.succeed({ write, writeAll }), () => end)
}

export const socketOver = (sockets: Sockets, pipe: BlobPipe): Socket.Socket =>
  sockets.make({
    reader: readerOf(sockets, pipe),
    writer: Effect.flatMap(outletOf(pipe), (outlet) => writerOf(sockets, outlet)),
  })
