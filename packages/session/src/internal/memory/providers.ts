import { SessionError } from "#core"
import type { Config } from "../config.ts"
import { heapMemory } from "./heapMemory.ts"
import type { MemoryProvider } from "./Memory.ts"

/** Throws InvalidConfiguration. */
export const providerFor = ({ backing }: Config): MemoryProvider => {
  if (backing === "heap") return heapMemory
  throw new SessionError.InvalidConfiguration({ field: "backing", detail: `${backing} is not available` })
}
