import { assert } from "@effect/vitest"
import { Effect } from "effect"
import { execFileSync } from "node:child_process"
import { cpSync, globSync, readdirSync, rmSync, symlinkSync } from "node:fs"
import { join } from "node:path"
import { start } from "../support/child.ts"
import { temporaryFolder, uniqueName } from "../support/resources.ts"

export const root = join(import.meta.dirname, "../..")

/** These programs run on the built package. */
export const program = (name: string) => join(import.meta.dirname, "programs", name)

/** An app name, with what its servers leave removed afterwards. */
export const appName = Effect.acquireRelease(
  Effect.sync(() => uniqueName()),
  (name) =>
    Effect.sync(() => {
      for (const entry of readdirSync("/dev/shm", { recursive: true, encoding: "utf8" }))
        if (entry.includes(name)) rmSync(join("/dev/shm", entry), { force: true, recursive: true })
    }),
)

/** Runs a command that has to end by itself, and well. Gives the JSON lines that it printed. */
export const succeeds = Effect.fnUntraced(function* (...args: Parameters<typeof start>) {
  const child = yield* start(...args)
  const lines = yield* child.rest
  assert.strictEqual(yield* child.exit, 0, child.stderr())
  return lines
})

export const ON_FAST_PATH = [{ fastPath: true }]

/** A second copy of the built package, addon included. */
export const copyOfPackage = Effect.map(temporaryFolder, (folder) => {
  const files = ["package.json", "index.js", "packages/*/dist/**/*.js", "native/{*.js,src/*,build/*.node*}"]
  for (const file of globSync(files, { cwd: root })) cpSync(join(root, file), join(folder, file))
  symlinkSync(join(root, "node_modules"), join(folder, "node_modules"))
  return folder
})

/** The calls in one of systemd's sets, and in those that it includes. */
export const callsIn = (set: string): Array<string> =>
  execFileSync("systemd-analyze", ["syscall-filter", "--no-pager", set], { encoding: "utf8" })
    .split("\n")
    .slice(1)
    .map((line) => line.trim())
    .filter((line) => /^[@\w]/.test(line))
    .flatMap((name) => (name.startsWith("@") ? callsIn(name) : [name]))
