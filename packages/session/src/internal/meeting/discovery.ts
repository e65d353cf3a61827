// How clients find a server: a PID file holds its namespace, which names its acceptor.
import { native } from "#native"
import { Permissions, SessionError, SharedName, type SystemError } from "#core"
import { errno, fromNodeError, quote, trySystem, withSemaphore } from "#core/internal"
import { type Listener, listenRaw } from "#transport/internal"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as fs from "node:fs"
import { join } from "node:path"
import type { StartError } from "../../SessionServer.ts"
import type { Config } from "../config.ts"
import { log } from "../log.ts"

const { O_CREAT, O_NOFOLLOW, O_NONBLOCK, O_RDONLY, O_RDWR } = fs.constants

/** Linux's highest pid. A namespace above it clashes with no server that uses its pid. */
const PID_LIMIT = 2 ** 22
const NAMESPACE_CHOICES = 256

export const acceptorName = (serverApp: string, serverNamespace: string): string =>
  SharedName.conventional({ type: "sockStmAcc", serverApp, serverNamespace }, 0)

/**
 * Whether that run of a server still lives. Its abstract socket goes with it, which unlike its pid holds across PID
 * namespaces and reuse. Trying the name, in place of connecting, leaves the server undisturbed.
 */
export const isListening = (serverApp: string, serverNamespace: string): boolean => {
  const fd = native.listen(acceptorName(serverApp, serverNamespace))
  if (fd >= 0) native.close(fd)
  return fd < 0 && fd !== -errno.ENAMETOOLONG
}

/**
 * Anyone can bind a dead server's name, which must not keep it from restarting. Only a connection tells who holds a
 * name, and a live server would report one as a broken log-in, so that is tried only if the pid is not the user's.
 */
const isRunning = ({ name, uid }: Config["server"], namespace: string): boolean => {
  if (!isListening(name, namespace)) return false
  if (fs.statSync(`/proc/${Number(namespace) % PID_LIMIT}`, { throwIfNoEntry: false })?.uid === uid) return true
  const fd = native.connect(acceptorName(name, namespace))
  if (fd < 0) return fd !== -errno.ECONNREFUSED
  const holder = native.peerCredentials(fd)
  native.close(fd)
  return typeof holder === "number" || holder[1] === uid
}

export const PID_FILE_SUFFIX = ".libipc-cns.pid"

const pidFileOf = ({ runDirectory, server }: Config): string => join(runDirectory, server.name + PID_FILE_SUFFIX)

const lockOf = ({ server, permissions }: Config): string => {
  const owner = `u${server.uid}g${server.gid ?? process.getegid!()}p${Permissions.levels.indexOf(permissions)}`
  return SharedName.conventional({ type: "mtx", serverApp: server.name }, "cur_ns_store", owner)
}

const removeLock = (config: Config): void => fs.rmSync(`/dev/shm/sem.${lockOf(config)}`, { force: true })

const locked = <A, E>(
  config: Config,
  body: () => Effect.Effect<A, E>,
): Effect.Effect<A, E | SystemError | SessionError.MutexBipcMiscLibraryError> =>
  Effect.flatten(
    withSemaphore(lockOf(config), Permissions.resourceMode(config.permissions), () => {
      try {
        return body()
      } catch (thrown) {
        return Effect.fail(fromNodeError(thrown, `PID file ${quote(pidFileOf(config))}`)) as Effect.Effect<
          A,
          E | SystemError
        >
      }
    }),
  )

const withFile = <A>(path: string, flags: number, use: (fd: number) => A): A => {
  // Without O_NONBLOCK, a FIFO in its place would stop the event loop.
  const fd = fs.openSync(path, flags | O_NONBLOCK, 0o600)
  try {
    return use(fd)
  } finally {
    fs.closeSync(fd)
  }
}

const namespaceIn = (fd: number): string | undefined => {
  const start = Buffer.alloc(32)
  return /^(\d{1,20})\n/.exec(start.toString("latin1", 0, fs.readSync(fd, start, 0, start.length, 0)))?.[1]
}

/** Undefined if the file does not hold one. Throws as `node:fs` does. */
export const readNamespace = (path: string): string | undefined => withFile(path, O_RDONLY, namespaceIn)

/** The namespace of the server that last started. */
export const findServer = Effect.fnUntraced(function* (config: Config) {
  const path = pidFileOf(config)
  const resource = `PID file ${quote(path)}`
  const read = (): string | undefined => readNamespace(path)
  // A whole line needs no lock, so a client is not held up by one that a dead process left taken.
  const namespace = yield* trySystem(resource, read).pipe(
    Effect.flatMap((found) =>
      found === undefined ? locked(config, () => Effect.succeed(read())) : Effect.succeed(found),
    ),
    Effect.mapError((error) =>
      error._tag === "SystemError" && error.errno === errno.ENOENT
        ? new SessionError.ServerNotRunning({
            resource: `server ${quote(config.server.name)}`,
            detail: `no ${resource}`,
          })
        : error,
    ),
  )
  return namespace ?? (yield* new SessionError.ClientNamespaceStoreBadFormat({ resource }))
})

const notOurs = (
  resource: string,
  { uid, gid }: fs.Stats,
): Effect.Effect<never, SessionError.ResourceOwnerUnexpected> =>
  Effect.fail(new SessionError.ResourceOwnerUnexpected({ resource, detail: `it belongs to ${uid}:${gid}` }))

const ensureDefaultDirectory = ({ runDirectory, server }: Config): Effect.Effect<void, StartError> => {
  // Open to all, since each PID file has a mode of its own.
  if (fs.mkdirSync(runDirectory, { recursive: true }) !== undefined) fs.chmodSync(runDirectory, 0o755)
  const status = fs.lstatSync(runDirectory)
  return status.isDirectory() && status.uid === server.uid
    ? Effect.void
    : notOurs(`run directory ${quote(runDirectory)}`, status)
}

const writePidFile = (config: Config, namespace: string): Effect.Effect<void, StartError> => {
  const { server } = config
  const path = pidFileOf(config)
  return withFile(path, O_RDWR | O_CREAT | O_NOFOLLOW, (fd) => {
    const status = fs.fstatSync(fd)
    if (status.uid !== server.uid || status.gid !== (server.gid ?? status.gid))
      return notOurs(`PID file ${quote(path)}`, status)
    const previous = namespaceIn(fd)
    if (previous !== undefined && previous !== namespace && isRunning(server, previous)) {
      const detail = `${quote(path)} names ${previous}`
      return Effect.fail(new SessionError.ServerAlreadyRunning({ resource: `server ${quote(server.name)}`, detail }))
    }
    fs.fchmodSync(fd, Permissions.fileMode(config.permissions))
    // Written over the old line, so that the file is never without one.
    fs.ftruncateSync(fd, fs.writeSync(fd, `${namespace}\n`, 0))
    return Effect.void
  })
}

const publish = (config: Config, namespace: string): Effect.Effect<void, StartError> => {
  const resource = `run directory ${quote(config.runDirectory)}`
  const write = Effect.andThen(
    config.isDefaultDirectory ? Effect.flatten(trySystem(resource, () => ensureDefaultDirectory(config))) : Effect.void,
    locked(config, () => writePidFile(config, namespace)),
  )
  return write.pipe(
    // Another server may have removed the default directory, as its last user, just after we made it.
    Effect.retry({ times: 3, while: (error) => error._tag === "SystemError" && error.errno === errno.ENOENT }),
    Effect.catchTag("MutexBipcMiscLibraryError", (stuck) =>
      log("Warn", `${stuck.resource} was left locked, and is being replaced`).pipe(
        Effect.andThen(
          Effect.mapError(
            trySystem(resource, () => removeLock(config)),
            () => stuck,
          ),
        ),
        Effect.andThen(write),
      ),
    ),
  )
}

const withdraw = (config: Config, namespace: string): Effect.Effect<void> =>
  locked(config, () => {
    const path = pidFileOf(config)
    const current = fs.existsSync(path) ? readNamespace(path) : undefined
    if (current !== undefined && current !== namespace) return Effect.void
    fs.rmSync(path, { force: true })
    removeLock(config)
    if (config.isDefaultDirectory) fs.rmdirSync(config.runDirectory)
    return Effect.void
  }).pipe(Effect.ignore)

export interface Announcement {
  readonly listener: Listener
  readonly namespace: string
}

/** Listens under our pid, or another number if that name is held, as by an equal pid in another PID namespace. */
const listen = Effect.fnUntraced(function* (name: string): Effect.fn.Return<Announcement, SystemError, Scope.Scope> {
  for (let choice = 0; ; choice++) {
    const namespace = String(process.pid + choice * PID_LIMIT)
    const listener = yield* listenRaw(acceptorName(name, namespace), `server ${quote(name)}`).pipe(
      Effect.catchTag("InvalidArgument", Effect.die),
      Effect.catchIf(
        (error) => error.errno === errno.EADDRINUSE && choice < NAMESPACE_CHOICES,
        () => Effect.succeed(undefined),
      ),
    )
    if (listener !== undefined) return { listener, namespace }
  }
})

/** Listens, and only then tells clients where. When the Scope closes, the PID file goes before the acceptor. */
export const announce = (config: Config): Effect.Effect<Announcement, StartError, Scope.Scope> =>
  Effect.tap(listen(config.server.name), ({ namespace }) =>
    Effect.acquireRelease(publish(config, namespace), () => withdraw(config, namespace)),
  )
