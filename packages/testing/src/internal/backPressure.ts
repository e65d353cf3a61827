import type { Pipe } from "#transport"
import { assert, it } from "@effect/vitest"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Option from "effect/Option"
import type { Open } from "./ends.ts"
import { fillUp, numbered, numbersFrom, range, tagOf } from "./samples.ts"

export const testBackPressure = (open: Open, maxBufferedBytes: number): void => {
  const test = it.live.skipIf(maxBufferedBytes === Infinity)
  const lengthFor = (sender: Pipe.BlobSender): number => Math.min(4096, sender.maxBlobSize)
  const fill = (sender: Pipe.BlobSender): Effect.Effect<number, Pipe.SendError> =>
    fillUp(sender, lengthFor(sender), maxBufferedBytes)

  test("pushes back, sends all or nothing of an interrupted send, and delivers the rest", () =>
    Effect.gen(function* () {
      const { a, b } = yield* open()
      const length = lengthFor(a)
      let count = yield* fill(a)
      // Buffers on the way may still be growing.
      while (Option.isSome(yield* Effect.timeoutOption(a.send(numbered(count, length)), 20))) {
        assert.isBelow(++count * length, maxBufferedBytes, "send never suspended")
      }
      const interrupted = count
      yield* Effect.forkChild(Effect.andThen(a.send(numbered(count + 1)), a.endSending))
      const received = yield* numbersFrom(b)
      const sent = range(count + 2)
      assert.deepStrictEqual(received, received.includes(interrupted) ? sent : sent.toSpliced(interrupted, 1))
    }))

  test("flushes what send accepted when the Scope closes", () =>
    Effect.gen(function* () {
      const { a, b, close } = yield* open({ closeTimeout: "30 seconds" })
      const count = yield* fill(a)
      const closing = yield* Effect.forkChild(close(0))
      assert.deepStrictEqual(yield* numbersFrom(b), range(count))
      yield* Fiber.join(closing)
    }))

  test("closes although neither end reads", () =>
    Effect.gen(function* () {
      const { a, b, close } = yield* open({ closeTimeout: "1 hour" })
      yield* Effect.all([fill(a), fill(b)])
      yield* Effect.all([close(0), close(1)], { concurrency: 2 })
      assert.strictEqual(yield* tagOf(a.receive), "ObjectShutdownAbortedCompletionHandler")
    }))
}
