// The spool files of publishers that were killed, which a subscriber or a later publisher has to finish for them.
import { monotonicTicks } from "#core/internal"
import { statusOf } from "#transport/meeting"
import * as Effect from "effect/Effect"
import { join } from "node:path"
import { hasDied } from "../meeting/connections.ts"
import { type Member, seemsGone } from "../meeting/members.ts"
import { decodeGreeting } from "../wire.ts"
import { doneName, type Entry, IS_ABSORBING, openEntry, readHeader, rename, USES_RING } from "./folder.ts"

/** By then a publisher whose socket file was deleted has put it back, unless it is stopped. */
const ABANDONED_AFTER_MILLIS = 10_000

/** `members` must have been listed after the entry. */
export const isAbandoned = (folder: string, entry: Entry, members: ReadonlyArray<Member>): Effect.Effect<boolean> => {
  const publisher = members.find(({ id }) => id === entry.publisherId)
  const isOld = Date.now() - (statusOf(join(folder, entry.file))?.mtimeMs ?? Infinity) > ABANDONED_AFTER_MILLIS
  return publisher === undefined ? Effect.succeed(isOld || seemsGone(entry)) : hasDied(publisher, isOld)
}

/** Stands in a done file's name for a count that nobody knows. */
export const UNKNOWN_COUNT = Number.MAX_SAFE_INTEGER

/** Makes a done file of it. Throws if the system is short of something. */
export const finishAbandoned = (folder: string, entry: Entry): void => {
  const path = join(folder, entry.file)
  const opened = openEntry(path)
  const header = opened && readHeader(opened.file)
  opened?.file.close()
  const start = header && decodeGreeting(header.greeting)?.start
  let count = 0
  if (opened === undefined || ((header?.flags ?? 0) & (USES_RING | IS_ABSORBING)) !== 0) count = UNKNOWN_COUNT
  else if (header !== undefined && start !== undefined) count = Math.max(0, header.published - start) + header.absorbed
  rename(path, join(folder, doneName(entry.key, monotonicTicks(), count, opened?.status.size ?? 0)))
}
