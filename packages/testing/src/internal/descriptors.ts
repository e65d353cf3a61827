import type { Pipe } from "#transport"
import { assert, it } from "@effect/vitest"
import * as Effect from "effect/Effect"
import * as Random from "effect/Random"
import * as Stream from "effect/Stream"
import { closeSync, readFileSync } from "node:fs"
import type { Open } from "./ends.ts"
import { assertNoLeak } from "./leaks.ts"
import { fileWith, numbered, tagOf, textIn } from "./samples.ts"

export const testDescriptors = (open: Open<Pipe.HandlePipe>): void => {
  it.live("pairs each with its message, though the sender closes its copy at once", () =>
    Effect.gen(function* () {
      const { a, b } = yield* open()
      const lengths = [0, 8, 8, 5000, 60_000].map((length) => Math.min(length, a.maxBlobSize))
      const anyMessage = Effect.all({ fd: Random.nextBoolean, length: Effect.orDie(Random.choice(lengths)) })
      const plan = yield* Random.withSeed(Effect.replicateEffect(anyMessage, 400), 3)
      const sent = plan.filter(({ fd, length }) => fd || length > 0)
      yield* Effect.forEach(sent, ({ fd, length }, index) =>
        Effect.gen(function* () {
          const handle = fd ? yield* fileWith(`file ${index}`) : undefined
          yield* a.sendHandle({ handle, blob: length > 0 ? numbered(index, length) : undefined })
        }).pipe(Effect.scoped),
      ).pipe(Effect.andThen(a.endSending), Effect.forkChild)
      yield* Effect.sleep(30)
      const received = yield* b.handles.pipe(
        Stream.mapEffect(({ handle, blob }) =>
          Effect.as(handle?.close ?? Effect.void, [handle && textIn(handle), blob.length]),
        ),
        Stream.runCollect,
      )
      assert.deepStrictEqual(
        received,
        sent.map(({ fd, length }, index) => [fd ? `file ${index}` : undefined, length]),
      )
    }),
  )

  it.live("refuses a descriptor that is not open, and stays usable", () =>
    Effect.gen(function* () {
      const { a, b } = yield* open()
      for (const handle of [-1, 1.5, 1_000_000]) {
        assert.include(yield* Effect.flip(a.sendHandle({ handle })), { _tag: "SystemError", errnoName: "EBADF" })
      }
      assert.strictEqual(yield* tagOf(a.sendHandle({})), "InvalidArgument")
      yield* a.trySendHandle({ handle: yield* fileWith("fine") })
      assert.strictEqual(textIn((yield* b.receiveHandle).handle), "fine")
    }),
  )

  it.live("closes received and unread descriptors with the Scope, but not a disowned one", () =>
    Effect.gen(function* () {
      const { a, b } = yield* open()
      yield* Effect.replicateEffect(a.sendHandle({ handle: yield* fileWith("kept") }), 12)
      yield* b.receiveHandle
      return yield* (yield* b.receiveHandle).handle!.disown
    }).pipe(
      Effect.scoped,
      Effect.map((fd) => {
        assert.strictEqual(textIn({ fd }), "kept")
        assert.match(readFileSync(`/proc/self/fdinfo/${fd}`, "utf8"), /flags:\s+02\d{6}\n/, "close-on-exec")
        closeSync(fd)
      }),
      assertNoLeak,
    ),
  )
}
