import { SessionServer } from "#session"
import { Effect } from "effect"
import type { SpawnOptions } from "node:child_process"
import { mkdtempSync, readdirSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { fileURLToPath } from "node:url"
import { afterAll, vi } from "vitest"
import { userNode } from "../../../test/support/child.ts"
import { launch } from "../../../test/support/launch.ts"
import { uniqueName } from "../../../test/support/resources.ts"

// Each test starts several processes.
vi.setConfig({ maxConcurrency: 2 })

export const root = fileURLToPath(new URL("../../../", import.meta.url))

/** The built command, which `npm test` brings up to date: it starts several times faster than the source. */
export const bin = join(root, "packages/cli/dist/bin.js")

interface Options extends SpawnOptions {
  input?: string | Uint8Array
}

export const cli = (args: ReadonlyArray<string>, options: Options = {}) => {
  const { child, done } = launch(userNode, [bin, ...args], options)
  child.stdin.end(options.input)
  return done
}

export const lastJson = ({ stdout, stderr }: { stdout: string; stderr: string }) =>
  JSON.parse(stdout.trimEnd().split("\n").at(-1) || JSON.stringify({ stderr }))

/** A folder that lasts as long as the test file. */
export const scratchFolder = () => {
  const folder = mkdtempSync(join(tmpdir(), "effect-ipc-test-"))
  afterAll(() => rmSync(folder, { recursive: true, force: true }))
  return folder
}

/** Runs the command from source, as a test must if it loads a TypeScript module into it. */
export const cliFromSource = (args: ReadonlyArray<string>, input?: Uint8Array) => {
  const source = join(root, "packages/cli/src/bin.ts")
  const { child, done } = launch(process.execPath, ["--conditions=effect-ipc-source", source, ...args])
  child.stdin.end(input)
  return done
}

export const run = (...args: Parameters<typeof cli>) => Effect.promise(() => cli(...args))

/** An app name of the test's own. What its servers leave is removed when the Scope closes, after they are killed. */
export const sweepAfter = (runDirectory: string) =>
  Effect.acquireRelease(
    Effect.sync(() => uniqueName()),
    (name) =>
      Effect.scoped(SessionServer.make({ name, runDirectory })).pipe(
        Effect.orDie,
        Effect.map(() => {
          for (const entry of readdirSync("/dev/shm")) if (entry.includes(name)) rmSync(join("/dev/shm", entry))
        }),
      ),
  )

/** These tests start many processes at once, which takes long on a busy machine. */
export const longTimeout = { timeout: 180_000 }
