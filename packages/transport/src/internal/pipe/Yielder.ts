import { native } from "#native"
import { performance } from "node:perf_hooks"
import { Backoff } from "./Backoff.ts"

/** A yield that lasts longer has probably gone to a third process, which keeps the CPU for milliseconds. */
const LONGEST_YIELD_MILLIS = 0.25
const SAVED_MILLIS = 0.02
const MAX_SAVINGS_MILLIS = 2
/** On a busy machine, only one try in this many risks a long yield. */
const MAX_BACKOFF = 4095

/** Yields the CPU for as long as the short yields have saved more than the long ones have cost. */
export class Yielder {
  readonly backoff: Backoff = new Backoff(MAX_BACKOFF)
  #savedMillis = MAX_SAVINGS_MILLIS

  yieldCpu(start: number): void {
    native.yieldCpu()
    this.record(performance.now() - start)
  }

  /** For a yield that was made elsewhere. */
  record(millis: number): void {
    const saved = this.#savedMillis + (millis < LONGEST_YIELD_MILLIS ? SAVED_MILLIS : -millis)
    if (saved < 0) this.backoff.failed()
    else if (saved >= MAX_SAVINGS_MILLIS) this.backoff.reset()
    this.#savedMillis = Math.max(0, Math.min(saved, MAX_SAVINGS_MILLIS))
  }
}
