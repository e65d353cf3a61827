import { assert, it } from "@effect/vitest"
import { Effect } from "effect"
import { IpcMemory } from "../src/index.ts"

it.live("a channel that is opened with a nickname has it in its errors", () =>
  Effect.gen(function* () {
    const { server, connect } = yield* IpcMemory.make()
    const [session] = yield* Effect.all([connect(), server.accept], { concurrency: 2 })
    const channel = yield* session.openChannel({ nickname: "frames" })
    assert.strictEqual(channel.nickname, "frames")
    assert.match((yield* Effect.flip(channel.send(new Uint8Array(0)))).message, /^"frames" on /)
  }),
)
