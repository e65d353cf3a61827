import { Effect } from "effect"
import { randomBytes } from "node:crypto"
import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"

export { resourceCounts } from "../../packages/testing/src/internal/resourceCounts.ts"

/** Letters and digits, so that it also serves as an app name. */
export const uniqueName = (prefix = "test") => `${prefix}${randomBytes(6).toString("hex")}`

export const temporaryFolder = Effect.acquireRelease(
  Effect.sync(() => mkdtempSync(join(tmpdir(), "effect-ipc-test-"))),
  (folder) => Effect.sync(() => rmSync(folder, { recursive: true, force: true })),
)
