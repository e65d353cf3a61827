import { existsSync, readdirSync, readFileSync, readlinkSync } from "node:fs"

export interface ResourceCounts {
  readonly descriptors: number
  readonly mappings: number
}

/** Node opens one with its first `fs.watch`, and keeps it. */
const isInotify = (link: string): boolean => {
  try {
    return readlinkSync(link) === "anon_inode:inotify"
  } catch {
    return false
  }
}

/** Open descriptors and shared-memory mappings of a process. With no `/proc`, as on macOS, only our descriptors. */
export const resourceCounts = (pid: number | "self" = "self"): ResourceCounts => {
  if (!existsSync("/proc/self")) {
    return { descriptors: existsSync("/dev/fd") ? readdirSync("/dev/fd").length : 0, mappings: 0 }
  }
  return {
    descriptors: readdirSync(`/proc/${pid}/fd`).filter((fd) => !isInotify(`/proc/${pid}/fd/${fd}`)).length,
    mappings: readFileSync(`/proc/${pid}/maps`, "utf8")
      .split("\n")
      .filter((line) => /memfd:|\/dev\/shm\//.test(line)).length,
  }
}
