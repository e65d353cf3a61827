// How long a pipe stays awake, and what ends that early.
import { assert, describe, it } from "@effect/vitest"
import { native } from "#native"
import { setImmediate } from "node:timers/promises"
import { PATIENT_MILLIS, Spin } from "../src/internal/pipe/Spin.ts"
import { Watcher } from "../src/internal/pipe/Watcher.ts"
import { Yielder } from "../src/internal/pipe/Yielder.ts"

/** Gives a way to wait for an answer that never comes, which yields for how long the pipe stayed awake. */
const unanswered = (longestMillis: number) => {
  let onSleep = () => {}
  const target = {
    check: () => false,
    notify: () => assert.fail("there was no input"),
    sleep: () => (onSleep(), false),
    stayAwake: () => {},
    spinNatively: () => undefined,
  }
  const spin = new Spin(target, longestMillis)
  return () =>
    new Promise<{ millis: number; hasSpun: boolean }>((resolve) => {
      const start = performance.now()
      let hasSpun = false
      onSleep = () => resolve({ millis: performance.now() - start, hasSpun })
      spin.expectAnswer()
      hasSpun = true
    })
}

describe("The sender of a lone request", () => {
  // It is the first spin in this file, and so no long yield can have turned yielding off.
  it("stays awake for longer than a peer takes to wake", async () => {
    assert.isAtLeast((await unanswered(0.5)()).millis, PATIENT_MILLIS)
  })

  it("does so ever more seldom while no answer comes in time", async () => {
    const wait = unanswered(0.5)
    let spins = 0
    for (let count = 0; count < 200; count++) if ((await wait()).hasSpun) spins++
    assert.isAtMost(spins, 16)
  })

  it("sleeps at once with `spin: 0`", async () => {
    assert.isFalse((await unanswered(0)()).hasSpun)
  })
})

describe("A Yielder", () => {
  const triesOf = (millisOf: (index: number) => number) => {
    const yielder = new Yielder({ longestMillis: 1, maxSavingsMillis: 25, savedPerMilli: 8 })
    let tries = 0
    for (let count = 0; count < 50_000; count++) if (!yielder.backoff.skips()) yielder.record(millisOf(tries++))
    return tries
  }

  it("goes on among processes that take turns, though a compiler now and then keeps the CPU", () => {
    assert.strictEqual(
      triesOf((index) => (index % 50 === 0 ? 4 : 0.05)),
      50_000,
    )
  })

  it("all but stops beside a process that always keeps it", () => {
    assert.isBelow(
      triesOf(() => 4),
      40,
    )
  })
})

describe("spinOnWord", () => {
  const MINUTE = 60e6

  it("ends at a word that is set, and reads nothing outside its array", () => {
    assert.strictEqual(native.spinOnWord(Int32Array.of(0, 1), 1, MINUTE, false), 0)
    for (const index of [-1, 2]) assert.isBelow(native.spinOnWord(Int32Array.of(0, 0), index, MINUTE, false), 0)
  })

  it("ends when its time is up", () => {
    assert.isAtLeast(native.spinOnWord(Int32Array.of(0), 0, 5, false), 5)
  })

  it("ends when the event loop has input", async () => {
    const [ours, theirs] = native.socketPair() as [number, number]
    const watcher = Watcher.open(ours, "a socket") as Watcher
    watcher.watchReadable(true)
    // The loop starts to watch on its next turn.
    await setImmediate()
    await setImmediate()
    native.ringDoorbell(theirs)
    const micros = native.spinOnWord(Int32Array.of(0), 0, MINUTE, false)
    watcher.close()
    native.close(theirs)
    assert.isBelow(micros, 0)
  })
})
