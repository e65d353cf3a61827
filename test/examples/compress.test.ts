import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { spawnSync } from "node:child_process"
import { readFileSync, symlinkSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import { fileURLToPath } from "node:url"
import { gunzipSync } from "node:zlib"
import { userNode } from "../support/child.ts"
import { temporaryFolder } from "../support/resources.ts"

const program = fileURLToPath(new URL("../../examples/dist/compress.js", import.meta.url))

it.live("compresses a folder on a pool, with progress, and reports the one file that it cannot read", () =>
  Effect.gen(function* () {
    const from = yield* temporaryFolder
    const to = yield* temporaryFolder
    const files = {
      large: Buffer.alloc(10 * 2 ** 20, "a line of text\n"),
      small: Buffer.from("hi"),
      empty: Buffer.of(),
    }
    for (const [name, bytes] of Object.entries(files)) writeFileSync(join(from, name), bytes)
    symlinkSync("nowhere", join(from, "dangling"))

    const { status, stderr, stdout } = spawnSync(userNode, [program, from, to], { encoding: "utf8", timeout: 50_000 })
    expect({ status, stderr }).toEqual({ status: 1, stderr: '"dangling" failed: ENOENT\n' })
    expect(stdout.match(/(?<="large": )\d+%/g)).toEqual(["40%", "80%", "100%"])
    for (const [name, bytes] of Object.entries(files)) {
      expect(gunzipSync(readFileSync(join(to, `${name}.gz`))).equals(bytes)).toBe(true)
    }
  }),
)
