import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import type * as Socket from "effect/socket/Socket"
import { streamFailure } from "./failures.ts"
import type { ByteStream } from "./streamPort.ts"

/** WebSocket's code for a normal close, which Effect uses for every socket. */
export const NORMAL_CLOSE = 1000

const causeOf = ({ reason }: Socket.SocketError): unknown => {
  if (reason._tag !== "SocketCloseError") return reason.cause ?? reason
  return reason.code === NORMAL_CLOSE ? null : `closed with code ${reason.message}`
}

/** Opens an Effect `Socket`. */
export const openByteStream = Effect.fnUntraced(function* (
  socket: Socket.Socket,
  resource: string,
): Effect.fn.Return<ByteStream, Socket.SocketError, Scope.Scope> {
  const { pull } = yield* socket.reader
  const writerScope = yield* Scope.fork(yield* Effect.scope)
  const writer = yield* Scope.provide(socket.writer, writerScope)
  // Releasing the writer is how a TCP socket ends one direction. A WebSocket has nothing to release: it closes both
  // directions at once, with a handshake of its own.
  const endsOneDirection = writerScope.state._tag === "Open"
  const typed = Effect.mapError((error: Socket.SocketError) => streamFailure(causeOf(error), resource))
  return {
    read: typed(pull),
    write: (bytes) => typed(writer.write(bytes)),
    shutDown: endsOneDirection ? Scope.close(writerScope, Exit.void) : undefined,
  }
})
