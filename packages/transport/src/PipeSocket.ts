/**
 * A pipe as an Effect `Socket`, and the reverse. This is the only module that uses `effect/socket`, which Effect marks as unstable.
 *
 * @since 0.1.0
 */
import type { TransportError } from "#core"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Pull from "effect/Pull"
import type * as Scope from "effect/Scope"
import * as Socket from "effect/socket/Socket"
import * as Stream from "effect/Stream"
import { invalid, settingsOf } from "./internal/pipe/options.ts"
import { type Outlet, whenReady } from "./internal/pipe/Outlet.ts"
import { makeBlobPipe } from "./internal/pipe/Port.ts"
import { outletsOf } from "./internal/pipe/sender.ts"
import { shouldYield, spend } from "./internal/pipe/turn.ts"
import { NORMAL_CLOSE, openByteStream } from "./internal/stream/effectSocket.ts"
import { openStreamPort } from "./internal/stream/streamPort.ts"
import type { BlobPipe, Options } from "./Pipe.ts"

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

/**
 * A stream of bytes over a socket, ring, queue or channel, which stays in its own Scope. A write larger than a blob is
 * split. A `CloseEvent`, or closing the writer's Scope, ends sending; the peer then reads a close with code 1000.
 *
 * @example
 * ```ts
 * import { Effect, Layer } from "effect"
 * import { Socket } from "effect/socket"
 * import { PipeSocket, SocketStream } from "effect-ipc"
 *
 * const layer = Layer.effect(Socket.Socket)(Effect.flatMap(SocketStream.connect("example"), PipeSocket.make))
 * ```
 *
 * @category constructors
 * @since 0.1.0
 */
export const make = (pipe: BlobPipe): Effect.Effect<Socket.Socket, TransportError.InvalidArgument> =>
  Effect.suspend(() => {
    const outlet = outletsOf(pipe)?.[0]
    return outlet === undefined
      ? invalid("socket", "it needs a pipe that this library made")
      : Effect.succeed(Socket.make({ reader: readerOf(pipe), writer: writerOf(outlet) }))
  })

/**
 * Opens any Effect `Socket`, such as TCP or a WebSocket, as a pipe with the framing, pings and graceful close of a
 * `SocketStream`. A blob has at most 65,534 bytes. The socket closes with the Scope, and is never opened again.
 *
 * @example
 * ```ts
 * import * as NodeSocket from "@effect/platform-node/NodeSocket"
 * import { Effect } from "effect"
 * import { PipeSocket } from "effect-ipc"
 *
 * const pipe = Effect.flatMap(NodeSocket.makeNet({ port: 7000, noDelay: true }), (socket) => PipeSocket.toPipe(socket))
 * ```
 *
 * @category conversions
 * @since 0.2.0
 */
export const toPipe: (
  socket: Socket.Socket,
  options?: Options,
) => Effect.Effect<BlobPipe, Socket.SocketError | TransportError.InvalidArgument, Scope.Scope> = Effect.fnUntraced(
  function* (socket, options) {
    const resource = "socket"
    if (socket?.reader === undefined) return yield* invalid(resource, "toPipe needs an Effect Socket")
    const settings = yield* settingsOf(resource, options)
    return makeBlobPipe(yield* openStreamPort(yield* openByteStream(socket, resource), resource, settings))
  },
)
