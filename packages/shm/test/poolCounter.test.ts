import { errno } from "#core/internal"
import { native } from "#native"
import { describe, expect, it, onTestFinished } from "@effect/vitest"
import { uniqueName } from "../../../test/support/resources.ts"

const setUp = (start: number) => {
  const lock = uniqueName()
  onTestFinished(() => void native.shmUnlink(`sem.${lock}`))
  const counter = Uint32Array.of(start, 7)
  const count = (bytes = new Uint8Array(counter.buffer)) => native.tryCountWithSemaphore(lock, 0o600, bytes)
  return { lock, counter, count }
}

describe("counting under a semaphore", () => {
  it("gives each number once, wraps at 32 bits, and never passes for an error", () => {
    const { count, counter } = setUp(2 ** 32 - 2)
    expect([count(), count(), count()]).toEqual([2 ** 32 - 1, 0, 1])
    expect([...counter]).toEqual([1, 7])
  })

  it("does not count while another holds it", () => {
    const { count, lock } = setUp(0)
    let whileHeld
    native.tryWithSemaphore(lock, 0o600, () => void (whileHeld = count()))
    expect([whileHeld, count()]).toEqual([-errno.EAGAIN, 1])
  })

  it("refuses a counter that is short or unaligned", () => {
    const { count, counter } = setUp(0)
    expect(count(new Uint8Array(counter.buffer, 0, 3))).toBe(-errno.EINVAL)
    expect(count(new Uint8Array(counter.buffer, 1, 4))).toBe(-errno.EINVAL)
    expect([...counter]).toEqual([0, 7])
  })
})
