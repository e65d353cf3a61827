// The same jobs for piscina and tinypool, which call them by name.
import { isMainThread } from "node:worker_threads"
import { loadPeer } from "../peers.ts"
import { BYTES, churn, pattern, stamp, stampOf } from "./work.ts"

const piscina = isMainThread ? undefined : (loadPeer("piscina") as { move(bytes: Uint8Array): unknown })
const own = pattern(new Uint8Array(BYTES))

export const empty = (): void => {}
export const plain = (bytes: Uint8Array): Uint8Array => stamp(own, stampOf(bytes) + 1)
export const transferred = (bytes: Uint8Array): unknown => piscina!.move(stamp(bytes, stampOf(bytes) + 1))
export const allocated = (bytes: Uint8Array): unknown => piscina!.move(new Uint8Array(BYTES).fill(stampOf(bytes) + 1))
export const churned = (steps: number): number => churn(steps)
