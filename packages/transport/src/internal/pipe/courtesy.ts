import { native } from "#native"
import { thread } from "./thread.ts"
import { Yielder } from "./Yielder.ts"

/** What a yield to another thread and back costs us. A shorter one has found nobody. */
const SWITCH_MILLIS = 0.003
const CROWDED_SPINS_PER_LOOK = 64

/**
 * The spinner yields the CPU between looks, unless it has lately lost it for long that way. So a peer on the same CPU
 * can answer, and more busy processes than CPUs take turns without having to wake each other.
 */
class Courtesy {
  /** For the spin that is under way. */
  mayYield = true
  /** Whether another thread ran during the last yield. */
  isCrowded = false
  /**
   * Whether to sleep in place of this spin. Two threads that take turns stay on one CPU for milliseconds, though another
   * is idle. A wake-up can put one there at once.
   */
  wantsOwnCpu = false
  #crowdedSpins = 0
  /** Its savings ride out V8's compiler threads, which keep a CPU as a busy process does, but seldom. */
  readonly #yielder = new Yielder({ longestMillis: 1, maxSavingsMillis: 25, savedPerMilli: 8 })
  /** Negative until this spin has yielded. */
  #longestMillis = -1

  /** A spin goes on until there has been a message. */
  beforeSpinning(): void {
    if (!thread.hasWorked) return
    thread.hasWorked = false
    if (this.#longestMillis >= 0) this.#yielder.record(this.#longestMillis)
    this.#crowdedSpins = this.#longestMillis >= SWITCH_MILLIS ? this.#crowdedSpins + 1 : 0
    this.wantsOwnCpu = this.#crowdedSpins === CROWDED_SPINS_PER_LOOK && native.hasCpusEnough()
    this.#crowdedSpins %= CROWDED_SPINS_PER_LOOK
    this.#longestMillis = -1
    this.mayYield = !this.#yielder.backoff.skips()
  }

  /** Gives how much of that time was of use to others, and so no waste. */
  afterYielding(millis: number): number {
    this.isCrowded = millis >= SWITCH_MILLIS
    this.#longestMillis = Math.max(this.#longestMillis, millis)
    return Math.max(0, millis - SWITCH_MILLIS)
  }
}

export const courtesy: Courtesy = new Courtesy()
