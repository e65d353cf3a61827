// How a ring's reader and writer wake each other, with the peer's moves made at chosen moments.
import { afterEach, assert, describe, it, vi } from "@effect/vitest"
import { Effect, Fiber, Stream } from "effect"
import { native } from "#native"
import type { Pipe } from "../src/index.ts"
import { fork, until } from "./structured/support.ts"
import { hex } from "./support/queues.ts"
import { bytesAt, connect, putAt, RECORDS } from "./support/rawRing.ts"

const [AWAKE, ASLEEP, YIELDING] = ["00000000", "01000000", "02000000"]

afterEach(() => void vi.restoreAllMocks())

const open = Effect.fnUntraced(function* (spin: Pipe.Options["spin"]) {
  const raw = yield* connect({ spin })
  const written = (yield* raw.read).fds[0]!
  raw.offerRing()
  yield* Effect.flip(raw.pipe.tryReceive)
  let records = 0
  return {
    ...raw,
    written,
    state: () => bytesAt(raw.ring, 0, 4),
    answer: (byte: string) => {
      raw.put(RECORDS + 16 * records++, `0100000100000000${byte}`)
      raw.put(0, AWAKE)
    },
    /** Sends to a sleeping peer, after a silence. */
    wakePeer: Effect.gen(function* () {
      yield* Effect.sleep(1)
      putAt(written, 0, ASLEEP)
      yield* raw.pipe.send(Uint8Array.of(1))
    }),
  }
})

describe("A ring's reader", () => {
  it.live("asks for the doorbell again after it has swallowed a late one", () =>
    Effect.gen(function* () {
      const { pipe, state, answer, put, ringDoorbell } = yield* open(0)
      const seen: Array<string> = []
      yield* fork(Stream.runForEach(pipe.blobs, (blob) => Effect.sync(() => seen.push(hex(blob)))))
      const receive = native.receive.bind(native)
      // The writer gets round to ringing for a record that the reader has already taken.
      const lateRing = vi.spyOn(native, "receive").mockImplementationOnce((...args) => {
        put(0, AWAKE)
        ringDoorbell()
        return receive(...args)
      })
      answer("aa")
      ringDoorbell()
      yield* until(() => seen.length > 0 && lateRing.mock.calls.length > 0)
      assert.deepStrictEqual([seen, state()], [["aa"], ASLEEP])
    }),
  )

  it.live("yields to a peer that it has woken, and takes the answer with no doorbell", () =>
    Effect.gen(function* () {
      const { pipe, state, answer, wakePeer } = yield* open(0.5)
      const states: Array<string> = []
      vi.spyOn(native, "yieldCpu").mockImplementation(() => (states.push(state()), answer("aa")))
      yield* wakePeer
      assert.deepStrictEqual([hex(yield* pipe.receive), states], ["aa", [YIELDING]])
    }),
  )

  it.live("sleeps when yielding brings no answer, and tries it ever more seldom", () =>
    Effect.gen(function* () {
      const { pipe, state, answer, ringDoorbell, wakePeer } = yield* open(0.5)
      const yields = vi.spyOn(native, "yieldCpu")
      for (let count = 0; count < 31; count++) {
        yield* wakePeer
        const receiver = yield* fork(pipe.receive)
        yield* until(() => state() === ASLEEP)
        answer("bb")
        ringDoorbell()
        assert.strictEqual(hex(yield* Fiber.join(receiver)), "bb")
      }
      assert.strictEqual(yields.mock.calls.length, 5)
    }),
  )
})

describe("A ring's writer", () => {
  it.live("gives the CPU back to a reader that yielded, once, in place of ringing", () =>
    Effect.gen(function* () {
      const { pipe, written, read } = yield* open(0.5)
      const yields = vi.spyOn(native, "yieldCpu")
      putAt(written, 0, YIELDING)
      yield* Effect.replicateEffect(pipe.send(Uint8Array.of(1)), 2)
      assert.deepStrictEqual([yields.mock.calls.length, bytesAt(written, 0, 4), (yield* read).bytes], [1, AWAKE, ""])
    }),
  )
})

it.live("`spin: 0` never yields, either way", () =>
  Effect.gen(function* () {
    const { pipe, written, state, wakePeer } = yield* open(0)
    const yields = vi.spyOn(native, "yieldCpu")
    yield* wakePeer
    yield* fork(pipe.receive)
    putAt(written, 0, YIELDING)
    yield* pipe.send(Uint8Array.of(1))
    assert.deepStrictEqual([yields.mock.calls.length, state()], [0, ASLEEP])
  }),
)
