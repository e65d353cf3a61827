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

  it.live("takes turns with us at one name, after a crash of either, and each finds and respects the other", () =>
    Effect.gen(function* () {
      const meet = new URL("meet.mjs", import.meta.url)
      const [ours, released] = [fileURLToPath(meet), yield* Effect.promise(() => withReleasedPackage(meet))]
      const { app } = yield* stage()
      const launch = (path: string) =>
        Effect.map(start(process.execPath, [path, JSON.stringify(app)]), (child) => ({
          ...child,
          play: (role: string) => Effect.andThen(child.write(role), child.next),
        }))
      const visitors = [yield* launch(ours), yield* launch(released)]
      for (const path of [ours, released, ours]) {
        const server = yield* launch(path)
        expect(yield* server.play("serve")).toBe("serving")
        for (const { play } of visitors) {
          expect(yield* play("serve")).toBe("ServerAlreadyRunning")
          expect(yield* play("connect")).toEqual({ fastPath: true, pid: server.pid })
        }
        yield* Effect.andThen(server.kill(), server.exit)
        for (const { play } of visitors) expect(yield* play("connect")).toBe("ServerNotRunning")
      }
    }),
  )
})
