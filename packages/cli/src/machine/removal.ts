import { native } from "#native"
import { errno, withSemaphore } from "#core/internal"
import { isListening, readNamespace } from "#session/internal"
import { queueBackends, unlinkStream } from "#transport/internal"
import * as Effect from "effect/Effect"
import { rmdirSync, unlinkSync } from "node:fs"
import { dirname } from "node:path"
import { reasonOf } from "../Failure.ts"
import type { Entry } from "./Entry.ts"
import { acceptorNames, orUndefined } from "./proc.ts"
import { defaultRunDirectory, isPidFileLock, ownerOf, pidOf, SEMAPHORE_PREFIX } from "./survey.ts"

export interface Removal {
  readonly removed: ReadonlyArray<Entry>
  readonly failed: ReadonlyArray<Entry & { readonly reason: string }>
}

/** The results of system calls, each 0 or `-errno`; or that the entry has come back to life since the survey. */
type Outcome = ReadonlyArray<number> | "revived"

const removePidFile = ({ app, name, pid }: Entry): Outcome => {
  try {
    const namespace = readNamespace(name)
    if (pidOf(namespace) !== pid || isListening(app!, namespace!)) return "revived"
    unlinkSync(name)
  } catch (thrown) {
    return [(thrown as NodeJS.ErrnoException).errno ?? -errno.EIO]
  }
  if (defaultRunDirectory.test(dirname(name))) orUndefined(() => rmdirSync(dirname(name)))
  return [0]
}

const removeObject = (entry: Entry): Outcome => {
  const { app, kind, name } = entry
  if (kind === "pool") return [native.shmUnlink(name)]
  if (kind !== "lock") return unlinkStream(queueBackends[kind === "posix-queue" ? "posix" : "bipc"], name)
  if (isPidFileLock(entry) && [...acceptorNames()].some((it) => ownerOf(it).serverApp === app)) return "revived"
  return [native.shmUnlink(SEMAPHORE_PREFIX + name)]
}

/** Removes the entries whose owners are dead, and no others. */
export const removeDead = Effect.fnUntraced(function* (entries: ReadonlyArray<Entry>): Effect.fn.Return<Removal> {
  const removed: Array<Entry> = []
  const failed: Array<Removal["failed"][number]> = []
  for (const entry of entries.filter(({ state }) => state === "dead")) {
    const remove = (): Outcome => (entry.kind === "server" ? removePidFile(entry) : removeObject(entry))
    // A server that starts now rewrites the PID file under this lock. If it cannot be had, its holder has died.
    const lock = entry.kind === "server" && entries.find((other) => other.app === entry.app && isPidFileLock(other))
    const outcome = lock ? yield* Effect.orElseSucceed(withSemaphore(lock.name, 0o600, remove), remove) : remove()
    if (outcome === "revived") continue
    const failure = outcome.find((result) => result < 0 && result !== -errno.ENOENT)
    if (failure === undefined) removed.push(entry)
    else failed.push({ ...entry, reason: reasonOf({ errno: failure, message: `errno ${-failure}` }) })
  }
  return { removed, failed }
})
