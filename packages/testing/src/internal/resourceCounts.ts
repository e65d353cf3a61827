import { existsSync, readdirSync, readFileSync } from "node:fs"

export interface ResourceCounts {
  readonly descriptors: number
  readonly mappings: number
}

/** Open descriptors and shared-memory mappings of a process. With no `/proc`, as on macOS, only our descriptors. */
export const resourceCounts = (pid: number | "self" = "self"): ResourceCounts => {
  if (!existsSync("/proc/self")) {
    return { descriptors: existsSync("/dev/fd") ? readdirSync("/dev/fd").length : 0, mappings: 0 }
  }
  return {
    descriptors: readdirSync(`/proc/${pid}/fd`).length,
    mappings: readFileSync(`/proc/${pid}/maps`, "utf8")
      .split("\n")
      .filter((line) => /memfd:|\/dev\/shm\//.test(line)).length,
  }
}
