// Sockets that are files, through the addon if it has loaded, and else through `node:net`.
import { hasAddon, native } from "#native"
import type { SystemError } from "#core"
import {
  checked,
  errno,
  fromNodeError,
  orUndefined,
  ownGid,
  ownUid,
  pause,
  systemError,
  trySystem,
} from "#core/internal"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { existsSync, mkdtempSync, rmSync, symlinkSync } from "node:fs"
import type * as net from "node:net"
import { tmpdir } from "node:os"
import { basename, dirname, join } from "node:path"
import { connectRaw, FULL_BACKLOG_RETRY_MILLIS, openSocketSource } from "./connecting.ts"
import type { Adopt, Listener, RawSocket } from "./Listener.ts"
import { openQueueSource } from "./rawSocket.ts"

export interface SocketFiles {
  /** Makes the file, and adds a source to the listener. Removing the file is left to the caller. */
  listen(path: string, listener: Listener): Effect.Effect<void, SystemError, Scope.Scope>
  connect<A, E, R>(path: string, resource: string, adopt: Adopt<A, E, R>): Effect.Effect<A, E | SystemError, R>
  /** `connect`, but it fails with `EAGAIN` if the listener's backlog is full. */
  readonly connectOnce: SocketFiles["connect"]
  /** Succeeds if something listens there, and fails with `ECONNREFUSED` if that has ended. */
  probe(path: string, resource: string): Effect.Effect<void, SystemError>
}

const throughAddon: SocketFiles = {
  listen: (path, listener) => Effect.flatMap(openSocketSource({ path }, listener), (source) => listener.add(source)),
  connect: (path, resource, adopt) => connectRaw({ path }, resource, adopt),
  connectOnce: (path, resource, adopt) => connectRaw({ path }, resource, adopt, false),
  probe: (path, resource) => Effect.asVoid(Effect.suspend(() => checked(native.probe(path), "connect", resource))),
}

/** The smallest limit of any system, which is macOS's. Node silently truncates a longer path. */
const MAX_PATH_BYTES = 103

/** Runs `use` with a path that leads to `target` once `suffix` is added, and fits a socket's address. */
const withShortPath = <A>(
  target: string,
  suffix: string,
  resource: string,
  use: (path: string) => Effect.Effect<A, SystemError>,
): Effect.Effect<A, SystemError> => {
  const fits = (path: string): boolean => Buffer.byteLength(path + suffix) <= MAX_PATH_BYTES
  if (fits(target)) return use(target + suffix)
  const prefix = join(fits(join(tmpdir(), "effect-ipc-link-XXXXXX/l")) ? tmpdir() : "/tmp", "effect-ipc-link-")
  return Effect.acquireUseRelease(
    trySystem(resource, () => mkdtempSync(prefix)),
    (folder) =>
      Effect.andThen(
        trySystem(resource, () => symlinkSync(target, join(folder, "l"))),
        use(join(folder, "l") + suffix),
      ),
    (folder) => Effect.ignore(trySystem(resource, () => rmSync(folder, { recursive: true }))),
  )
}

/**
 * Node cannot get a peer's credentials. The caller ensures, by the socket file's mode, that the peer is our own user.
 */
const rawSocketOf = (socket: net.Socket): RawSocket => {
  // A write to a closed peer would destroy the socket, and lose what the peer sent last. Leave it to a read to report
  // the end.
  const write = socket._write.bind(socket)
  const writeMany = socket._writev!.bind(socket)
  socket._write = (chunk, encoding, done) => write(chunk, encoding, () => done())
  socket._writev = (chunks, done) => writeMany(chunks, () => done())
  socket.on("error", () => {}).unref()
  return { stream: socket, peer: { pid: undefined, uid: ownUid(), gid: ownGid() }, isAbstract: false }
}

const dial = (target: string, resource: string): Effect.Effect<net.Socket, SystemError> =>
  withShortPath(target, "", resource, (path) =>
    Effect.callback((resume) => {
      const socket = process.getBuiltinModule("node:net").connect({ path, allowHalfOpen: true })
      socket.once("connect", () => resume(Effect.succeed(socket)))
      socket.on("error", (error) => resume(Effect.fail(fromNodeError(error, resource))))
    }),
  )

const throughNode: SocketFiles = {
  listen: Effect.fnUntraced(function* (target, listener) {
    const { resource } = listener
    const enqueue = yield* openQueueSource(listener)
    const { createServer } = process.getBuiltinModule("node:net")
    const server = createServer({ allowHalfOpen: true, pauseOnConnect: true }, (it) => enqueue(rawSocketOf(it)))
    yield* Effect.addFinalizer(() => Effect.sync(() => server.close()))
    yield* withShortPath(dirname(target), `/${basename(target)}`, resource, (path) =>
      Effect.callback<void, SystemError>((resume) => {
        server.on("error", (error) => {
          // libuv reports a missing folder as EACCES.
          const isMissing = orUndefined(() => existsSync(dirname(target))) === false
          resume(Effect.fail(isMissing ? systemError(-errno.ENOENT, "bind", resource) : fromNodeError(error, resource)))
        })
        // Without `exclusive`, a cluster's primary would listen in its worker's place.
        server.listen({ path, exclusive: true }, () => resume(Effect.void))
      }),
    )
    server.unref()
  }, Effect.uninterruptible),

  // A dial never waits for the other process, so only the pause need be interruptible.
  connect: (path, resource, adopt) =>
    Effect.uninterruptibleMask((restore) => {
      const patiently: Effect.Effect<net.Socket, SystemError> = Effect.catchIf(
        dial(path, resource),
        (error) => error.errno === errno.EAGAIN,
        () => Effect.andThen(restore(pause(FULL_BACKLOG_RETRY_MILLIS)), patiently),
      )
      return Effect.flatMap(patiently, (socket) => adopt(rawSocketOf(socket)))
    }),

  connectOnce: (path, resource, adopt) =>
    Effect.uninterruptible(Effect.flatMap(dial(path, resource), (socket) => adopt(rawSocketOf(socket)))),

  probe: (path, resource) =>
    dial(path, resource).pipe(
      Effect.map((socket) => void socket.destroy()),
      Effect.catchIf(
        (error) => error.errno === errno.EAGAIN,
        () => Effect.void,
      ),
      Effect.uninterruptible,
    ),
}

export const socketFiles: SocketFiles = hasAddon ? throughAddon : throughNode
