// A server is replaced under a busy client, during an upgrade and between users.
import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { chmodSync, chownSync } from "node:fs"
import { fileURLToPath } from "node:url"
import { freshApp } from "../../packages/session/test/support.ts"
import { spareUid } from "../faults/support.ts"
import { start } from "../support/child.ts"
import { hasHistory, withReleasedPackage } from "../support/released.ts"
import { isRoot } from "../support/tools.ts"

const program = new URL("restartPeer.mjs", import.meta.url)

interface Peer {
  readonly isReleased?: boolean
  readonly uid?: number
  readonly gid?: number
}

const run = Effect.fnUntraced(function* (role: string, app: object, { isReleased, ...user }: Peer) {
  const path = isReleased
    ? yield* Effect.promise(() => withReleasedPackage(program, "5390a6a"))
    : fileURLToPath(program)
  return yield* start(process.execPath, [path], {
    env: { ...process.env, PEER: JSON.stringify({ role, app, ...user }) },
  })
})

/** Gives the fate of each call, and the calls that each server began. */
const restart = Effect.fnUntraced(function* (app: object, [first, second, calling]: [Peer, Peer, Peer]) {
  const old = yield* run("server", app, first)
  const client = yield* run("client", app, calling)
  const byOld = yield* Effect.replicateEffect(old.next, 20)
  const next = yield* run("server", app, second)
  yield* old.endInput
  byOld.push(...(yield* old.rest))
  const byNext = yield* Effect.replicateEffect(next.next, 20)
  yield* client.endInput
  const fates = yield* client.next
  yield* next.endInput
  byNext.push(...(yield* next.rest))
  expect([yield* old.exit, yield* next.exit]).toEqual([0, 0])

  const begun = [...byOld, ...byNext]
  expect(new Set(begun).size, "no call runs twice").toBe(begun.length)
  expect(fates.answered).toEqual(expect.arrayContaining(byNext))
  expect(fates.didNotRun.filter((id) => begun.includes(id))).toEqual([])
  return { ...fates, byOld }
})

const released = { isReleased: true }

describe.runIf(hasHistory())("A restart with a released peer", { timeout: 600_000 }, () => {
  it.live("answers every call of a released client that our server had begun", () =>
    Effect.gen(function* () {
      const { name, runDirectory } = yield* freshApp()
      const { answered, byOld } = yield* restart({ name, runDirectory }, [{}, {}, released])
      expect(answered).toEqual(expect.arrayContaining(byOld))
    }),
  )

  it.live("takes our client from a released server to ours, and says which calls may have run", () =>
    Effect.gen(function* () {
      const { name, runDirectory } = yield* freshApp()
      const { answered, byOld, mayHaveRun } = yield* restart({ name, runDirectory }, [released, {}, {}])
      expect([...answered, ...mayHaveRun]).toEqual(expect.arrayContaining(byOld))
    }),
  )
})

it.live.runIf(isRoot())(
  "A restart fails no call of another user, where neither is root",
  () =>
    Effect.gen(function* () {
      const { name, runDirectory } = yield* freshApp()
      const uid = spareUid()
      chownSync(runDirectory, uid, uid)
      chmodSync(runDirectory, 0o750)
      const app = { name, runDirectory, uid, permissions: "group", clients: [{ name: "client", uid: uid + 1 }] }
      const server = { uid, gid: uid }
      const { answered, byOld, didNotRun, mayHaveRun } = yield* restart(app, [
        server,
        server,
        { uid: uid + 1, gid: uid },
      ])
      expect([didNotRun, mayHaveRun]).toEqual([[], []])
      expect(answered).toEqual(expect.arrayContaining(byOld))
    }),
  120_000,
)
