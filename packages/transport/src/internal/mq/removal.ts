import { native } from "#native"
import type { SystemError, TransportError } from "#core"
import { trySystem } from "#core/internal"
import * as Effect from "effect/Effect"
import { readdirSync } from "node:fs"
import type { Kind } from "../../MessageQueue.ts"
import { bipc, SHM_FOLDER } from "./bipc.ts"
import { type Backend, resourceOf } from "./Handle.ts"
import { listMounted, posix } from "./posix.ts"
import { checkName, unlinked } from "./provider.ts"
import { queuesMarkedBy, sentinelsOf } from "./sentinels.ts"

export const backends: Readonly<Record<Kind, Backend>> = { posix, bipc }

/** The queue goes first: where queues cannot be listed, its sentinels are how a sweep finds it. */
export const unlinkStream = (backend: Backend, name: string): Array<number> => [
  backend.unlink(name),
  ...sentinelsOf(backend.kind, name).map((sentinel) => native.shmUnlink(sentinel)),
]

export const removeStream = (
  backend: Backend,
  name: string,
): Effect.Effect<void, SystemError | TransportError.InvalidArgument> =>
  Effect.flatMap(checkName(backend, name), () =>
    Effect.forEach(unlinkStream(backend, name), (result) => unlinked(result, resourceOf(backend.kind, name)), {
      discard: true,
    }),
  )

/**
 * Removes the queues that match, with their sentinels, and skips what it may not delete. For bipc, `matches` is asked
 * about every shared-memory object, since a creator that was killed leaves one that is not a queue yet.
 */
export const removeQueues = Effect.fnUntraced(function* (
  kind: Kind,
  matches: (name: string) => boolean,
  { mayMount } = { mayMount: true },
): Effect.fn.Return<void> {
  const orNone = Effect.orElseSucceed((): Array<string> => [])
  const objects = yield* orNone(trySystem(SHM_FOLDER, () => readdirSync(SHM_FOLDER)))
  const listed = kind === "posix" ? yield* orNone(mayMount ? posix.list : listMounted) : objects
  for (const name of new Set([...listed, ...queuesMarkedBy(kind, objects)])) {
    if (matches(name)) unlinkStream(backends[kind], name)
  }
})
