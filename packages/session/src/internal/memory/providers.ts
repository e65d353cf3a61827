import { hasAddon } from "#native"
import type { Tunnel } from "#transport/ports"
import type { Config } from "../config.ts"
import { classicMemory } from "./classicMemory.ts"
import { heapMemory } from "./heapMemory.ts"
import { jemallocMemory } from "./jemallocMemory.ts"
import type { MemoryProvider } from "./Memory.ts"

const providers = { heap: heapMemory, classic: classicMemory, jemalloc: jemallocMemory }

/** With no addon at one end, nothing is shared and every message is copied, whatever the app's backing. */
export const providerFor = ({ backing }: Config, tunnel?: Tunnel): MemoryProvider =>
  providers[hasAddon && tunnel === undefined ? backing : "heap"]
