import { native } from "#native"
import { performance } from "node:perf_hooks"
import { Backoff } from "../pipe/Backoff.ts"
import { DENSE_MILLIS_PER_MESSAGE } from "../pipe/stepAside.ts"
import { spend } from "../pipe/turn.ts"
import type { RingReader } from "./RingReader.ts"

/** A yield that lasts longer has probably gone to a third process, which keeps the CPU for milliseconds. */
const LONGEST_YIELD_MILLIS = 0.25
const MAX_BACKOFF = 4095
/** What an exchange counts towards the event loop's next turn, which it does without. */
const EXCHANGE_BYTES = 32 * 1024

/**
 * A peer that is woken on our CPU cannot answer until we leave it. Yielding it there and back takes half the system
 * calls of sleeping, and no trip through our event loop. Where peers wake on CPUs of their own, this backs off.
 */
export class HandOver {
  /** Set by the outlet. */
  wokePeer = false
  readonly #isAllowed: boolean
  readonly #there = new Backoff(MAX_BACKOFF)
  readonly #back = new Backoff(MAX_BACKOFF)
  #lastWake = 0

  constructor(isAllowed: boolean) {
    this.#isAllowed = isAllowed
  }

  /** True if the peer has answered. */
  there(ring: RingReader, inlet: { peek(): boolean }): boolean {
    this.wokePeer = false
    if (!this.#isAllowed || this.#there.skips()) return false
    const start = performance.now()
    // Dense traffic does better by spinning on two CPUs, which yielding would keep it from finding out.
    const isDense = start - this.#lastWake < DENSE_MILLIS_PER_MESSAGE
    this.#lastWake = start
    if (isDense) return false
    ring.sayYielding()
    native.yieldCpu()
    spend(EXCHANGE_BYTES)
    const isAnswered = inlet.peek()
    if (isAnswered && performance.now() - start < LONGEST_YIELD_MILLIS) this.#there.succeeded()
    else this.#there.failed()
    return isAnswered
  }

  /** For a writer whose reader has yielded to it. */
  back(): void {
    if (!this.#isAllowed || this.#back.skips()) return
    const start = performance.now()
    native.yieldCpu()
    if (performance.now() - start < LONGEST_YIELD_MILLIS) this.#back.succeeded()
    else this.#back.failed()
  }
}
