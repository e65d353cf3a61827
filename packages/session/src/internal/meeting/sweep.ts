import { SharedName } from "#core"
import { removePools } from "#shm/internal"
import { removeQueues } from "#transport/internal"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { isListening } from "./discovery.ts"

/**
 * Removes what earlier runs of this server left. It comes before the first log-in, so whatever bears our own
 * namespace is from a dead server that had the same pid.
 */
export const sweep = (serverApp: string, ourNamespace: string): Effect.Effect<void> => {
  const isStale = (name: string): boolean =>
    Option.exists(
      SharedName.parseConventional(name),
      (owner) =>
        owner.serverApp === serverApp &&
        owner.serverNamespace !== undefined &&
        (owner.serverNamespace === ourNamespace || !isListening(serverApp, owner.serverNamespace)),
    )
  return Effect.all([removeQueues("posix", isStale), removeQueues("bipc", isStale), removePools(isStale)], {
    discard: true,
  })
}
