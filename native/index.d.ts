import type { Descriptors } from "./types/descriptor.js"
import type { Memory } from "./types/memory.js"

export type * from "./types/descriptor.js"
export type * from "./types/memory.js"

/** The addon. A call that fails returns `-errno`. Every descriptor that it returns is close-on-exec. */
export type Native = Descriptors & Memory

export const native: Native
