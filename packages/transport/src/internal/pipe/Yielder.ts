import { Backoff } from "./Backoff.ts"

/** What any short yield saves: a sleep and a wake-up. */
const SAVED_MILLIS = 0.02
/** With this much saved, yielding counts as paying off. */
const AMPLE_MILLIS = 2
/** On a busy machine, only one try in this many risks a long yield. */
const MAX_BACKOFF = 4095

export interface YieldTerms {
  /** A longer yield has probably gone to a process that keeps the CPU for as long as it may. */
  readonly longestMillis: number
  readonly maxSavingsMillis: number
  /** What a short yield saves besides, for each millisecond in which others ran and gave the CPU back. */
  readonly savedPerMilli: number
}

/** Has the CPU yielded for as long as the short yields have saved more than the long ones have cost. */
export class Yielder {
  readonly backoff: Backoff = new Backoff(MAX_BACKOFF)
  readonly #terms: YieldTerms
  #savedMillis: number

  constructor(terms: YieldTerms) {
    this.#terms = terms
    this.#savedMillis = terms.maxSavingsMillis
  }

  record(millis: number): void {
    const { longestMillis, maxSavingsMillis, savedPerMilli } = this.#terms
    const saved = this.#savedMillis + (millis < longestMillis ? SAVED_MILLIS + savedPerMilli * millis : -millis)
    if (saved < 0) this.backoff.failed()
    else if (saved >= AMPLE_MILLIS) this.backoff.succeeded()
    this.#savedMillis = Math.max(0, Math.min(saved, maxSavingsMillis))
  }
}
