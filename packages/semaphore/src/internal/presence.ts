// Proof that a member exists, which the kernel keeps and nobody can delete.
//
// Every member binds an abstract socket name, which its network namespace sees. One with the addon also locks a byte of
// the run directory, which every namespace sees. Both are made for each anchor: the directory itself, which containers
// may mount at different paths, and its names in its parent and in the root, which outlast its deletion.
import { hasAddon, native } from "#native"
import type { SystemError } from "#core"
import { attempt, fromNodeError, systemError } from "#core/internal"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { createHash } from "node:crypto"
import { readFileSync, readlinkSync, realpathSync, statSync } from "node:fs"
import { basename, dirname } from "node:path"
import { ID_BITS, isShortage, type Location, unlessUnavailable } from "./files.ts"

/** A directory to lock, and the number that stands for this semaphore there. */
export interface Anchor {
  readonly path: string
  readonly group: number
}

const GROUP_BITS = 38
const ABSTRACT_PREFIX = "effect-ipc-semaphore-"

const anchorAt = (path: string, key: string): Array<Anchor & { readonly device: bigint }> => {
  const status = unlessUnavailable(() => statSync(path, { bigint: true }))
  if (status === undefined) return []
  const hash = createHash("sha256").update(`${status.dev}:${status.ino}:${key}`).digest()
  return [{ path, group: hash.readUIntLE(0, 5) % 2 ** GROUP_BITS, device: status.dev }]
}

export const anchorsOf = ({ directory, name }: Location): Array<Anchor> => {
  const path = unlessUnavailable(() => realpathSync(directory)) ?? directory
  const own = anchorAt(path, name)
  // A mount point cannot be deleted, and other namespaces may have something else mounted there.
  const parent = anchorAt(dirname(path), `${basename(path)}\0${name}`)
  const mounts = unlessUnavailable(() => readlinkSync("/proc/self/ns/mnt"))
  const root = mounts === undefined ? [] : anchorAt("/", `${mounts}\0${path}\0${name}`)
  return [...own, ...parent.filter(({ device }) => device === (own[0]?.device ?? device)), ...root]
}

/** Throws if the system is short of something. Any other failure means that this kind of proof cannot be had here. */
const succeeded = (result: number, syscall: string, resource: string): boolean => {
  if (isShortage(result)) throw systemError(result, syscall, resource)
  return result >= 0
}

const bindWithoutAddon = (name: string, resource: string): Effect.Effect<void, SystemError, Scope.Scope> =>
  Effect.flatMap(
    Effect.acquireRelease(
      Effect.sync(() =>
        process
          .getBuiltinModule("node:net")
          .createServer((socket) => socket.destroy())
          .unref(),
      ),
      (server) => Effect.sync(() => server.close()),
    ),
    (server) =>
      Effect.callback((resume) => {
        server.on("error", (error: NodeJS.ErrnoException) =>
          resume(isShortage(error.errno) ? Effect.fail(fromNodeError(error, resource)) : Effect.void),
        )
        server.listen({ path: `\0${name}`, exclusive: true }, () => resume(Effect.void))
      }),
  )

export const holdPresence = Effect.fnUntraced(function* ({ group, path }: Anchor, id: number, resource: string) {
  if (process.platform !== "linux") return
  const name = `${ABSTRACT_PREFIX}${group}-${id}`
  if (!hasAddon) return yield* bindWithoutAddon(name, resource)
  const descriptors = [native.listen(name), native.openForMarks(path)] as const
  yield* Effect.addFinalizer(() => Effect.sync(() => descriptors.forEach((fd) => fd < 0 || native.close(fd))))
  yield* attempt<void, SystemError>(() => {
    succeeded(descriptors[0], "bind", resource)
    if (succeeded(descriptors[1], "open", resource)) {
      succeeded(native.markMember(descriptors[1], group, id), "fcntl", resource)
    }
  })
})

const markedMembers = ({ group, path }: Anchor, resource: string): Array<number> => {
  const fd = native.openForMarks(path)
  if (!succeeded(fd, "open", resource)) return []
  const members = native.markedMembers(fd, group)
  native.close(fd)
  if (typeof members !== "number") return members
  succeeded(members, "fcntl", resource)
  return []
}

const matchesIn = (path: string, pattern: RegExp): Iterable<RegExpMatchArray> =>
  (unlessUnavailable(() => readFileSync(path, "latin1")) ?? "").matchAll(pattern)

/** The ids of the members that the kernel vouches for. It throws if the system is short of something. */
export const presentMembers = (location: Location): Set<number> => {
  const anchors = anchorsOf(location)
  const ids = new Set(hasAddon ? anchors.flatMap((anchor) => markedMembers(anchor, location.resource)) : [])
  const add = (group: number, id: number): void => {
    if (anchors.some((anchor) => anchor.group === group)) ids.add(id)
  }
  for (const [, group, id] of matchesIn("/proc/net/unix", new RegExp(` @${ABSTRACT_PREFIX}(\\d+)-(\\d+)`, "g"))) {
    add(Number(group), Number(id))
  }
  if (hasAddon) return ids
  for (const [, start] of matchesIn("/proc/locks", /OFDLCK .* (\d+) \d+$/gm)) {
    const offset = BigInt(start!)
    add(Number(offset >> BigInt(ID_BITS)), Number(BigInt.asUintN(ID_BITS, offset)))
  }
  return ids
}
