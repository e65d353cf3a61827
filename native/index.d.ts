import type { Descriptors } from "./types/descriptor.js"
import type { Memory } from "./types/memory.js"
import type { Pages } from "./types/pages.js"
import type { SharedObjects } from "./types/shm.js"

export type * from "./types/descriptor.js"
export type * from "./types/memory.js"
export type * from "./types/pages.js"
export type * from "./types/shm.js"

/** The addon. A call that fails returns `-errno`. Every descriptor that it returns is close-on-exec. */
export type Native = Descriptors & Memory & Pages & SharedObjects

export const native: Native
