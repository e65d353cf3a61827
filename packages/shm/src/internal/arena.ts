import * as Effect from "effect/Effect"
import type { Arena } from "../Arena.ts"
import type { LendingArena } from "./lending/LendingArena.ts"

const implementations = new WeakMap<Arena, LendingArena>()

/** The public face of an arena. Whoever made `arena` closes it. */
export const fromLendingArena = (arena: LendingArena): Arena => {
  const face: Arena = { kind: "lending", usage: Effect.sync(() => arena.usage) }
  implementations.set(face, arena)
  return face
}

/** Undefined for a classic arena. */
export const lendingArenaOf = (arena: Arena): LendingArena | undefined => implementations.get(arena)
