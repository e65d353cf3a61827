import { monotonicTicks, Waiters } from "#core/internal"
import * as Effect from "effect/Effect"
import type { Greeting } from "../wire.ts"

/** A publisher that is served again comes back within a second, so few others can have ended in between. */
const MAX_REMEMBERED = 1024
const MAX_UNMET = 16_384

/** Which publishers a subscriber has met, how far it has accounted for each, and which it has only seen a file of. */
export class Roster {
  /** Whether `unmet` may lack some. */
  hasGaps = false
  /** The ids of publishers whose socket files came or went, and that have not been met. */
  readonly unmet = new Set<string>()
  readonly #serving = new Set<string>()
  /** By id, the number of the last message of each publisher that has ended. The oldest first. */
  readonly #accounted = new Map<string, number>()
  readonly #waiters = new Waiters()
  /** In ticks: before the subscriber's socket file was in place, and when `subscriber` returned. */
  readonly #createdAt = monotonicTicks()
  #openedAt: number | undefined = undefined

  get isOpen(): boolean {
    return this.#openedAt !== undefined
  }

  /** Every message that is published from now on has to be received or counted. */
  open(): void {
    this.#openedAt = monotonicTicks()
  }

  get serving(): Array<string> {
    return [...this.#serving]
  }

  isServing(id: string): boolean {
    return this.#serving.has(id)
  }

  hasMet(id: string): boolean {
    return this.#serving.has(id) || this.#accounted.has(id)
  }

  /** Done once that publisher is serving us, or is not. */
  until(id: string, isServing: boolean): Effect.Effect<void> {
    const isDue = (): boolean => this.#serving.has(id) === isServing
    return Effect.whileLoop({ while: () => !isDue(), body: () => this.#waiters.waitUnless(isDue), step: () => {} })
  }

  noteFile(id: string): void {
    if (this.unmet.size >= MAX_UNMET) this.hasGaps = true
    else if (!this.hasMet(id)) this.unmet.add(id)
  }

  /** For when nothing has kept any publisher from finding us. */
  forgetUnmet(): void {
    this.unmet.clear()
    this.hasGaps = false
  }

  /** The number after which this publisher's messages have yet to be received or counted. Undefined if nobody knows. */
  accountedUpTo({ again, id, publishedAt = Infinity, start, startedAt = 0 }: Greeting): number | undefined {
    const accounted = this.#accounted.get(id)
    if (accounted !== undefined) return accounted
    if (start === 0 || this.#openedAt === undefined || publishedAt < this.#openedAt) return start
    return startedAt > this.#createdAt && again !== true ? 0 : undefined
  }

  begin(id: string): void {
    this.unmet.delete(id)
    this.#serving.add(id)
    this.#waiters.wakeAllSoon()
  }

  end(id: string, published: number): void {
    this.#serving.delete(id)
    this.#accounted.delete(id)
    this.#accounted.set(id, published)
    if (this.#accounted.size > MAX_REMEMBERED) this.#accounted.delete(this.#accounted.keys().next().value!)
    this.#waiters.wakeAllSoon()
  }
}
