// Needs `effect/socket`, which Effect marks as unstable. PipeSocket loads this module on first use.
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Pull from "effect/Pull"
import * as Socket from "effect/socket/Socket"
import * as Stream from "effect/Stream"
import type { BlobPipe } from "../../Pipe.ts"
import { type Outlet, whenReady } from "../pipe/Outlet.ts"
import { outletOf } from "../pipe/portsOf.ts"
import { shouldYield, spend } from "../pipe/turn.ts"
import { NORMAL_CLOSE } from "./effectSocket.ts"

const failure = (reason: Socket.SocketErrorReason): Socket.SocketError => new Socket.SocketError({ reason })
const closed = (): Socket.SocketError => failure(new Socket.SocketCloseError({ code: NORMAL_CLOSE }))

const readerOf = (pipe: BlobPipe): Socket.Socket["reader"] =>
  Effect.gen(function* () {
    const blobs = yield* Stream.toPull(
      Stream.mapError(pipe.blobs, (cause) => failure(new Socket.SocketReadError({ cause }))),
    )
    const released = yield* Deferred.make<never, Socket.SocketError>()
    yield* Effect.addFinalizer(() => Deferred.fail(released, closed()))
    const pull = Pull.catchDone(blobs, () => Effect.fail(closed()))
    return { pull: Effect.raceFirst(Deferred.await(released), pull), upgrade: Socket.SocketUpgradeError.unsupported }
  })

/** Never suspends between two blobs, so a write goes whole or not at all. */
const writeNow = (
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
  if (cause !== undefined) return Effect.fail(failure(new Socket.SocketWriteError({ cause })))
  return shouldYield() ? Effect.yieldNow : Effect.void
}

const writerOf = (outlet: Outlet): Socket.Socket["writer"] => {
  const end = Effect.sync(() => outlet.end())
  const writeAll: Socket.Writer["writeAll"] = (chunks) =>
    Effect.suspend(() => whenReady(outlet, () => writeNow(outlet, chunks)))
  const write: Socket.Writer["write"] = (chunk) => (Socket.isCloseEvent(chunk) ? end : writeAll([chunk]))
  return Effect.acquireRelease(Effect.succeed({ write, writeAll }), () => end)
}

export const socketOver = (pipe: BlobPipe): Socket.Socket =>
  Socket.make({ reader: readerOf(pipe), writer: Effect.flatMap(outletOf(pipe), writerOf) })
