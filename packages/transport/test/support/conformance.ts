import { assert, describe, it } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import type { Pipe } from "../../src/index.ts"
import { PipeConformance } from "../../../testing/src/index.ts"
import { opening } from "../../../testing/src/internal/ends.ts"
import { fillUp, numbered, numberOf, numbersFrom, range, tagOf } from "../../../testing/src/internal/samples.ts"

export { opening }
export { fileWith, fillUp, numbered, numberOf, tagOf, textIn } from "../../../testing/src/internal/samples.ts"
export type Connect<P> = PipeConformance.Connect<P>

export const handleConformance = PipeConformance.handles

/** The exported contract, and what transports that reach the kernel or shared memory directly add to it. */
export const blobConformance = (name: string, connect: Connect<Pipe.BlobPipe>) => {
  PipeConformance.blobs(name, connect, { maxBufferedBytes: 4 << 20 })

  describe(`${name} has nothing in between`, () => {
    const open = opening(connect)

    it.live("so a try finds a blob at once, and a waiting fiber is woken for the next", () =>
      Effect.gen(function* () {
        const { a, b } = yield* open({ spin: 0 })
        const waiting = yield* Effect.forkChild(b.receive)
        yield* Effect.sleep(10)
        Effect.runSync(Effect.all([a.trySend(numbered(1)), a.trySend(numbered(2)), b.tryReceive]))
        assert.strictEqual(numberOf(yield* Fiber.join(waiting)), 2)
      }),
    )

    it.live("so a send that is interrupted while it waits has sent nothing", () =>
      Effect.gen(function* () {
        const { a, b } = yield* open()
        const count = yield* fillUp(a)
        assert.strictEqual(yield* tagOf(Effect.timeout(a.send(numbered(999_999)), 20)), "TimeoutError")
        yield* Effect.forkChild(a.endSending)
        assert.deepStrictEqual(yield* numbersFrom(b), range(count))
      }),
    )
  })
}
