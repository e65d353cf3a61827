import type { Arena } from "../../Arena.ts"
import { classicPoolOf, lendingArenaOf } from "../arena.ts"
import { ClassicStore } from "./ClassicStore.ts"
import type { MessageStore } from "./MessageStore.ts"

/** Gives segments in an arena of either kind, in the shape that its sessions can lend. */
export const segmentAllocatorOf = (arena: Arena): Pick<MessageStore, "allocateSegment"> | undefined => {
  const pool = classicPoolOf(arena)
  return pool === undefined ? lendingArenaOf(arena) : new ClassicStore(pool)
}
