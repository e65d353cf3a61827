// Finds the servers and named objects on this machine, and judges whether their owners live. It changes nothing.
import { native } from "#native"
import { SharedName } from "#core"
import { quote } from "#core/text"
import { isListening, PID_FILE_SUFFIX, readNamespace } from "#session/internal"
import { Arena } from "#shm"
import { BipcMq, PosixMq } from "#transport"
import { queuesMarkedBy, sentinelsOf } from "#transport/internal"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { fstatSync, lstatSync, readdirSync, realpathSync, type Stats } from "node:fs"
import { join } from "node:path"
import { Failure, reasonOf } from "../Failure.ts"
import type { Entry, Filter, State } from "./Entry.ts"
import { acceptorNames, namesIn, orUndefined, runsSince } from "./proc.ts"

export const SHM_FOLDER = "/dev/shm"
export const SEMAPHORE_PREFIX = "sem."
export const defaultRunDirectory = /^\/dev\/shm\/effect-ipc-\d+$/
/** A server whose pid is taken as a name adds a multiple of this to it. */
const PID_LIMIT = 2 ** 22

type Owner = Partial<SharedName.Owner & { readonly suffix: string }>
type Facts = Pick<Stats, "uid" | "mtimeMs"> & { readonly size: number | null }

export const ownerOf = (name: string): Owner => Option.getOrUndefined(SharedName.parseConventional(name)) ?? {}

const statOf = (path: string): Stats | undefined => orUndefined(() => lstatSync(path))

export const pidOf = (namespace: string | undefined): number | null =>
  /^\d{1,15}$/.test(namespace ?? "") ? Number(namespace) % PID_LIMIT || null : null

/** A server lives while it listens. If it does not and its process runs, it may be starting, stopping, or another. */
const serverState = (servers: ReadonlyArray<Owner>, { serverApp, serverNamespace }: Owner, since: number): State => {
  const pid = pidOf(serverNamespace)
  if (serverApp === undefined || pid === null) return "unknown"
  const isListed = servers.some((it) => it.serverApp === serverApp && it.serverNamespace === serverNamespace)
  if (isListed || isListening(serverApp, serverNamespace!)) return "alive"
  return runsSince(pid, since) ? "unknown" : "dead"
}

const entryOf = (
  servers: ReadonlyArray<Owner>,
  kind: Entry["kind"],
  name: string,
  owner: Owner,
  facts?: Facts,
): Entry => {
  const since = facts?.mtimeMs ?? Infinity
  const entry: Entry = {
    kind,
    name,
    app: owner.serverApp ?? null,
    pid: pidOf(owner.serverNamespace),
    uid: facts?.uid ?? null,
    bytes: kind === "server" || kind === "lock" ? null : (facts?.size ?? null),
    state: serverState(servers, owner, since),
  }
  // Under SHM-jemalloc a client owns pools too. One that we cannot see may be in another PID namespace.
  const client = pidOf(/^jem_(\d+)_\d+$/.exec(owner.suffix ?? "")?.[1])
  if (client === null) return entry
  const state = runsSince(client, since) ? "alive" : entry.state === "dead" ? "dead" : "unknown"
  return { ...entry, pid: client, state }
}

const posixFacts = (name: string): Facts | undefined => {
  const fd = native.mqOpen(name)
  if (fd < 0) return undefined
  const { mtimeMs, uid } = fstatSync(fd)
  const size = native.mqDepth(fd) * native.mqMessageSize(fd)
  native.close(fd)
  return { mtimeMs, size, uid }
}

/** For a queue that has gone, or that we may not open. */
const sentinelFacts = (kind: "posix" | "bipc", name: string): Facts | undefined => {
  const status = sentinelsOf(kind, name)
    .map((sentinel) => statOf(join(SHM_FOLDER, sentinel)))
    .find(Boolean)
  return status && { mtimeMs: status.mtimeMs, size: null, uid: status.uid }
}

const pidFilesIn = ({ runDirectories }: Filter): Effect.Effect<Array<{ app: string; path: string }>, Failure> =>
  Effect.gen(function* () {
    for (const folder of runDirectories) {
      const catching = (thrown: unknown): Failure =>
        new Failure({ message: `cannot read the run directory ${quote(folder)}: ${reasonOf(thrown)}` })
      yield* Effect.try({ try: () => readdirSync(folder), catch: catching })
    }
    // Anyone can put a link in /dev/shm, so only real folders there count.
    const ours = namesIn(SHM_FOLDER)
      .map((name) => join(SHM_FOLDER, name))
      .filter((path) => defaultRunDirectory.test(path) && statOf(path)?.isDirectory())
    const folders = runDirectories.length > 0 ? runDirectories : [...ours, "/var/run"]
    return [...new Set(folders.flatMap((folder) => orUndefined(() => realpathSync(folder)) ?? []))].flatMap((folder) =>
      namesIn(folder)
        .filter((name) => name.endsWith(PID_FILE_SUFFIX))
        .map((name) => ({ app: name.slice(0, -PID_FILE_SUFFIX.length), path: join(folder, name) })),
    )
  })

export interface Survey {
  readonly entries: ReadonlyArray<Entry>
  /** What could not be looked at. */
  readonly warnings: ReadonlyArray<string>
}

export const survey = Effect.fnUntraced(function* (filter: Filter): Effect.fn.Return<Survey, Failure> {
  const warnings: Array<string> = []
  const listed = (list: Effect.Effect<Array<string>, Error>): Effect.Effect<Array<string>> =>
    Effect.catch(list, ({ message }) => Effect.sync(() => (warnings.push(message), [])))
  const wanted = ({ serverApp = "" }: Owner): boolean => filter.apps.length === 0 || filter.apps.includes(serverApp)

  // The objects are listed before the servers, so that a server which starts in between is not taken for dead.
  const pidFiles = yield* pidFilesIn(filter)
  const objects = namesIn(SHM_FOLDER)
  const posixQueues = yield* listed(PosixMq.list)
  // These open every object to tell what it is, and find only those of no app.
  const unowned = filter.apps.length > 0 ? [[], []] : yield* Effect.forEach([Arena.listClassic, BipcMq.list], listed)
  const acceptors = [...acceptorNames()]
  const servers = acceptors.map(ownerOf)

  const entries: Array<Entry> = []
  const add = (kind: Entry["kind"], names: Array<string>, factsOf: (name: string) => Facts | undefined): void => {
    for (const name of new Set(names)) {
      if (wanted(ownerOf(name))) entries.push(entryOf(servers, kind, name, ownerOf(name), factsOf(name)))
    }
  }
  const ofType = (type: SharedName.ResourceType, names: Array<string>): Array<string> =>
    names.filter((name) => ownerOf(name).type === type && ownerOf(name).serverApp !== undefined)
  const inShm = (name: string): Facts | undefined => statOf(join(SHM_FOLDER, name))

  const announced = new Set<string>()
  for (const { app: serverApp, path } of pidFiles) {
    const status = statOf(path)
    if (!wanted({ serverApp }) || !status?.isFile()) continue
    const serverNamespace = orUndefined(() => readNamespace(path))
    announced.add(SharedName.conventional({ type: "sockStmAcc", serverApp, serverNamespace }, 0))
    entries.push(entryOf(servers, "server", path, { serverApp, serverNamespace }, status))
  }
  add(
    "server",
    acceptors.filter((name) => !announced.has(name)),
    () => undefined,
  )
  add("pool", [...ofType("shm", objects), ...unowned[0]!], inShm)
  add(
    "posix-queue",
    [...posixQueues, ...queuesMarkedBy("posix", objects)],
    (name) => posixFacts(name) ?? sentinelFacts("posix", name),
  )
  add(
    "bipc-queue",
    [...ofType("bipcQ", objects), ...unowned[1]!, ...queuesMarkedBy("bipc", objects)],
    (name) => inShm(name) ?? sentinelFacts("bipc", name),
  )

  // The lock on a PID file belongs to the app rather than to one run of it, so it shares the fate of the app's servers.
  const semaphores = objects.flatMap((name) =>
    name.startsWith(SEMAPHORE_PREFIX) ? name.slice(SEMAPHORE_PREFIX.length) : [],
  )
  for (const name of ofType("mtx", semaphores)) {
    const owner = ownerOf(name)
    if (!wanted(owner)) continue
    const lock = entryOf(servers, "lock", name, owner, inShm(SEMAPHORE_PREFIX + name))
    const states = entries.filter(({ app, kind }) => kind === "server" && app === lock.app).map(({ state }) => state)
    const shared = (["alive", "unknown", "dead"] as const).find((state) => states.includes(state)) ?? "unknown"
    entries.push(isPidFileLock(lock) ? { ...lock, state: shared } : lock)
  }

  // Those of no app go last, and within an app the order of kinds is kept.
  const key = ({ app }: Entry): string => app ?? "\uffff"
  return { entries: entries.sort((a, b) => Number(key(a) > key(b)) - Number(key(a) < key(b))), warnings }
})

export const isPidFileLock = ({ kind, name }: Entry): boolean =>
  kind === "lock" && ownerOf(name).suffix?.startsWith("cur_ns_store_") === true
