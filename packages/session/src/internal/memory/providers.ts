import type { Config } from "../config.ts"
import { classicMemory } from "./classicMemory.ts"
import { heapMemory } from "./heapMemory.ts"
import { jemallocMemory } from "./jemallocMemory.ts"
import type { MemoryProvider } from "./Memory.ts"

const providers = { heap: heapMemory, classic: classicMemory, jemalloc: jemallocMemory }

export const providerFor = ({ backing }: Config): MemoryProvider => providers[backing]
