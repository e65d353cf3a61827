import { SharedName } from "#core"
import { removePools } from "#shm/internal"
import { removeQueues } from "#transport/internal"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { isNamespaceInUse } from "./acceptor.ts"

/**
 * Removes what dead servers of this name left. It comes before the first log-in, so whatever bears our own
 * namespace is from a dead server that had the same pid.
 */
export const sweep = (serverApp: string, ourNamespace: string): Effect.Effect<void> => {
  const isStale = (name: string): boolean =>
    Option.exists(
      SharedName.parseConventional(name),
      (owner) =>
        owner.serverApp === serverApp &&
        owner.serverNamespace !== undefined &&
        (owner.serverNamespace === ourNamespace || !isNamespaceInUse(serverApp, owner.serverNamespace)),
    )
  return Effect.all([removeQueues("posix", isStale), removeQueues("bipc", isStale), removePools(isStale)], {
    discard: true,
  })
}
