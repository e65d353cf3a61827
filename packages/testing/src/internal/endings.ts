import { assert, it } from "@effect/vitest"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import type { Open } from "./ends.ts"
import { assertNoLeak } from "./leaks.ts"
import { numbered, numberOf, numbersFrom, range, tagOf } from "./samples.ts"

export const testEndings = (open: Open): void => {
  it.live("ends one direction gracefully and leaves the other open", () =>
    Effect.gen(function* () {
      const { a, b } = yield* open()
      yield* a.sendAll(range(3).map((index) => numbered(index)))
      yield* a.endSending
      yield* a.endSending
      assert.strictEqual(yield* tagOf(a.send(numbered(9))), "SendsFinishedCannotSend")
      assert.deepStrictEqual(yield* numbersFrom(b), [0, 1, 2])
      assert.strictEqual(yield* tagOf(b.receive), "ReceivesFinishedCannotReceive")
      yield* b.send(numbered(4))
      assert.strictEqual(numberOf(yield* a.receive), 4)
    }),
  )

  it.live("times out on silence, but not on pings, unread input or a blocked event loop", () =>
    Effect.gen(function* () {
      const { a, b } = yield* open()
      yield* a.autoPing(10)
      yield* b.idleTimeout(200)
      yield* a.idleTimeout(40)
      yield* b.send(numbered(1))
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 300)
      assert.strictEqual(yield* tagOf(Effect.timeout(b.receive, 300)), "TimeoutError")
      assert.strictEqual(numberOf(yield* a.receive), 1)
      assert.strictEqual(yield* tagOf(a.receive), "ReceiverIdleTimeout")
      yield* a.send(numbered(2))
      assert.strictEqual(numberOf(yield* b.receive), 2)
    }),
  )

  it.live("fails waiting and later calls once the Scope has closed", () =>
    Effect.gen(function* () {
      const { a, close } = yield* open()
      const waiting = yield* Effect.forkChild(tagOf(a.receive), { startImmediately: true })
      yield* close(0)
      const tags = yield* Effect.all([Fiber.join(waiting), tagOf(a.send(numbered(1))), tagOf(a.tryReceive)])
      assert.deepStrictEqual(new Set(tags), new Set(["ObjectShutdownAbortedCompletionHandler"]))
    }),
  )

  it.live("leaves no descriptor or mapping behind", () =>
    Effect.flatMap(open(), ({ a, b }) => Effect.all([a.send(numbered(1)), b.receive, b.send(numbered(2))])).pipe(
      Effect.scoped,
      assertNoLeak,
    ),
  )
}
