import { native } from "#native"
import { type Credentials, type SystemError, TransportError } from "#core"
import { checked, errno, hold, letGo, pause, quote, systemError, Waiters } from "#core/internal"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { AcceptError, Acceptor, Connection, OpenError, Options } from "../../Pipe.ts"
import { nicknamed, openAs } from "../pipe/nickname.ts"
import { invalid, settingsOf } from "../pipe/options.ts"
import { makeConnection } from "../pipe/Port.ts"
import { acceptFrom } from "./accepting.ts"
import { type OpenPort, watch } from "./socketPort.ts"

const MAX_NAME_BYTES = 107
const FULL_BACKLOG_RETRY_MILLIS = 2

/** Takes a new socket. It runs uninterruptibly, so that the descriptor cannot be lost on the way. */
export type Adopt<A, E, R> = (fd: number, peer: Credentials.Credentials) => Effect.Effect<A, E, R>

export interface Listener {
  accept<A, E, R>(adopt: Adopt<A, E, R>): Effect.Effect<A, E | AcceptError, R>
}

const checkName = (name: string, resource: string): Effect.Effect<void, TransportError.InvalidArgument> => {
  const bytes = Buffer.byteLength(name)
  return bytes >= 1 && bytes <= MAX_NAME_BYTES
    ? Effect.void
    : invalid(resource, `the name has ${bytes} bytes, and must have 1 to ${MAX_NAME_BYTES}`)
}

const identify = <A, E, R>(
  fd: number,
  resource: string,
  adopt: Adopt<A, E, R>,
): Effect.Effect<A, E | SystemError, R> => {
  const peer = native.peerCredentials(fd)
  if (typeof peer !== "number") return adopt(fd, { pid: peer[0] || undefined, uid: peer[1], gid: peer[2] })
  native.close(fd)
  return Effect.fail(systemError(peer, "getsockopt", resource))
}

/** Connections wait in the kernel's backlog, which is bounded, until they are accepted. */
export const listenRaw = Effect.fnUntraced(function* (
  name: string,
  resource: string,
): Effect.fn.Return<Listener, OpenError, Scope.Scope> {
  yield* checkName(name, resource)
  const watcher = yield* watch(yield* checked(native.listen(name), "bind", resource), resource)
  const waiters = new Waiters(() => watcher.watchReadable(true))
  watcher.onReadable = () => (waiters.size > 0 ? waiters.wakeOne() : watcher.watchReadable(false))
  hold()
  yield* Effect.addFinalizer(() =>
    Effect.sync(() => {
      watcher.close()
      waiters.wakeAll()
      letGo()
    }),
  )
  return {
    accept: (adopt) =>
      Effect.uninterruptibleMask(
        Effect.fnUntraced(function* (restore) {
          while (watcher.fd >= 0) {
            const fd = native.accept(watcher.fd)
            if (fd >= 0) return yield* identify(fd, resource, adopt)
            if (fd === -errno.EAGAIN) yield* restore(waiters.waitUnless(() => watcher.fd < 0))
            else if (fd !== -errno.ECONNABORTED) return yield* systemError(fd, "accept", resource)
          }
          return yield* new TransportError.ObjectShutdownAbortedCompletionHandler({ resource })
        }),
      ),
  }
}, Effect.uninterruptible)

export const connectRaw = <A, E, R>(
  name: string,
  resource: string,
  adopt: Adopt<A, E, R>,
): Effect.Effect<A, E | OpenError, R> =>
  Effect.uninterruptibleMask(
    Effect.fnUntraced(function* (restore) {
      yield* checkName(name, resource)
      let fd: number
      while ((fd = native.connect(name)) === -errno.EAGAIN) yield* restore(pause(FULL_BACKLOG_RETRY_MILLIS))
      return yield* identify(yield* checked(fd, "connect", resource), resource, adopt)
    }),
  )

export interface Endpoints {
  readonly listen: (name: string, options?: Options) => Effect.Effect<Acceptor, OpenError, Scope.Scope>
  readonly connect: (name: string, options?: Options) => Effect.Effect<Connection, OpenError, Scope.Scope>
}

/** `listen` and `connect` for a transport that starts from a named socket. */
export const endpoints = (noun: string, open: OpenPort): Endpoints => {
  const prepare = Effect.fnUntraced(function* (name: string, options: Options | undefined) {
    const resource = nicknamed(`${noun} ${quote(name)}`, options?.nickname)
    const settings = yield* settingsOf(resource, options)
    const adopt: Adopt<Connection, SystemError, Scope.Scope> = (fd, peer) =>
      Effect.map(open(fd, resource, settings), (port) => makeConnection(port, peer))
    return { resource, adopt }
  })
  return {
    listen: (name, options) =>
      Effect.flatMap(prepare(name, options), ({ resource, adopt }) =>
        listenRaw(name, resource).pipe(
          Effect.flatMap((listener) =>
            acceptFrom(listener, (fd, peer) => openAs("Pipe.accept", options?.nickname, adopt(fd, peer))),
          ),
          Effect.map((accept) => ({ name, accept })),
        ),
      ),
    connect: (name, options) =>
      Effect.flatMap(prepare(name, options), ({ resource, adopt }) =>
        openAs("Pipe.connect", options?.nickname, connectRaw(name, resource, adopt)),
      ),
  }
}
