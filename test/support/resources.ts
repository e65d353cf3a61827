import { Effect } from "effect"
import { randomBytes } from "node:crypto"
import { mkdtempSync, readdirSync, readFileSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"

/** Open descriptors and shared-memory mappings of a process. */
export const resourceCounts = (pid: number | "self" = "self") => ({
  descriptors: readdirSync(`/proc/${pid}/fd`).length,
  mappings: readFileSync(`/proc/${pid}/maps`, "utf8")
    .split("\n")
    .filter((line) => /memfd:|\/dev\/shm\//.test(line)).length,
})

/** Letters and digits, so that it also serves as an app name. */
export const uniqueName = (prefix = "test") => `${prefix}${randomBytes(6).toString("hex")}`

export const temporaryFolder = Effect.acquireRelease(
  Effect.sync(() => mkdtempSync(join(tmpdir(), "effect-ipc-test-"))),
  (folder) => Effect.sync(() => rmSync(folder, { recursive: true, force: true })),
)
