import { beforeAll, describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { fileURLToPath } from "node:url"
import { stage } from "../faults/support.ts"
import { start } from "../support/child.ts"
import { hasHistory, withReleasedPackage } from "../support/released.ts"

const program = new URL("peer.mjs", import.meta.url)
const backings = ["heap", "classic", "jemalloc"]
const MiB = 2 ** 20
/** Both sides of each threshold, and then several arenas' worth. */
const sizes = [
  1,
  1000,
  32_700,
  32_800,
  65_535,
  65_536,
  2 * MiB,
  ...Array.from({ length: 40 }, () => MiB),
  (3 * MiB) / 2,
]

describe.runIf(hasHistory())("The released commit", () => {
  const programs = { ours: fileURLToPath(program), released: "" }
  beforeAll(async () => void (programs.released = await withReleasedPackage(program)), 600_000)

  it.live.each([
    ["released", "ours"],
    ["ours", "released"],
  ] as const)(
    "with the %s server and the %s client: blobs, typed messages and RPC on each backing",
    ([ofServer, ofClient]) =>
      Effect.gen(function* () {
        const apps = yield* Effect.forEach(backings, (backing) =>
          Effect.map(stage(`ring/${backing}`), ({ app }) => app),
        )
        const run = (which: keyof typeof programs, role: string) =>
          start(process.execPath, [programs[which], role, JSON.stringify({ apps, sizes })])
        const server = yield* run(ofServer, "server")
        expect(yield* server.next).toBe("ready")
        const client = yield* run(ofClient, "client")
        const all = sizes.length
        expect(yield* client.rest, client.stderr()).toEqual(
          backings.map((backing) => ({ backing, fastPath: true, blobs: all, typed: all, rpc: all })),
        )
        yield* server.endInput
        expect(yield* server.rest).toEqual([])
        expect([yield* client.exit, yield* server.exit], server.stderr()).toEqual([0, 0])
      }),
  )
})
