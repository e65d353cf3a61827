import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { chmodSync } from "node:fs"
import { isRoot } from "../../../test/support/tools.ts"
import { MiB } from "./support/scans.ts"
import { run, stage, startMember } from "./support/stage.ts"

const [ALICE, BOB, STAFF, GUESTS] = [41_001, 41_002, 41_100, 41_200]

it.live.skipIf(!isRoot())("two users meet only if each lets the other in, root included", () =>
  Effect.gen(function* () {
    const topic = yield* stage
    const { name, runDirectory } = topic
    chmodSync(runDirectory, 0o1777)
    const as = (uid: number, gid: number) => Effect.tap(startMember([]), ({ call }) => call("become", uid, gid))
    const [out, colleague, shy, guest] = yield* Effect.all(
      [as(ALICE, STAFF), as(BOB, STAFF), as(BOB, STAFF), as(BOB, GUESTS)],
      { concurrency: 4 },
    )
    yield* shy.call("subscriber", name, { runDirectory })
    yield* out.call("publisher", name, { runDirectory, permissions: "group" })
    yield* colleague.call("subscriber", name, { runDirectory, permissions: "group" })
    yield* guest.call("subscriber", name, { runDirectory, permissions: "unrestricted" })
    yield* topic.subscriber({ permissions: "unrestricted" })
    expect(yield* out.call("subscribers")).toMatchObject([{ pid: colleague.pid }])
    yield* out.call("publish", 1, 2, MiB)
    expect(yield* colleague.call("receive", 2)).toEqual(run(1, 2))
    expect(guest.stderr()).toContain("both must set permissions to meet")
  }),
)
