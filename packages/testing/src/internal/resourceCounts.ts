import { readdirSync, readFileSync } from "node:fs"

export interface ResourceCounts {
  readonly descriptors: number
  readonly mappings: number
}

/** Open descriptors and shared-memory mappings of a process. */
export const resourceCounts = (pid: number | "self" = "self"): ResourceCounts => ({
  descriptors: readdirSync(`/proc/${pid}/fd`).length,
  mappings: readFileSync(`/proc/${pid}/maps`, "utf8")
    .split("\n")
    .filter((line) => /memfd:|\/dev\/shm\//.test(line)).length,
})
