import * as Effect from "effect/Effect"
import { hold, letGo } from "./keepAlive.ts"
import { queueMicrotask } from "./timers.ts"

interface Waiter {
  readonly resume: (effect: Effect.Effect<void>) => void
  previous: Waiter | undefined
  next: Waiter | undefined
  queued: boolean
}

/**
 * Fibers that wait for something, first come first served. Waking hands nothing over: the fiber looks again for
 * itself, which is why an interrupted one takes nothing with it.
 */
export class Waiters {
  size = 0
  #first: Waiter | undefined = undefined
  #last: Waiter | undefined = undefined
  readonly #onWait: (() => void) | undefined

  /** `onWait` runs once the fiber is in line, and must not wake it synchronously. */
  constructor(onWait?: () => void) {
    this.#onWait = onWait
  }

  /**
   * Waits to be woken, unless `isDue`. That is asked in the step that joins the line, because Effect may make a fiber
   * yield after its own look, and a wake-up in between would find nobody.
   */
  waitUnless(isDue: () => boolean): Effect.Effect<void> {
    return Effect.callback((resume) => {
      if (isDue()) return resume(Effect.void)
      const waiter: Waiter = { resume, previous: this.#last, next: undefined, queued: true }
      if (this.#last === undefined) this.#first = waiter
      else this.#last.next = waiter
      this.#last = waiter
      this.size++
      hold()
      this.#onWait?.()
      return Effect.sync(() => {
        if (!waiter.queued) return
        this.#remove(waiter)
        letGo()
      })
    })
  }

  /** Runs the first fiber now, up to its next suspension. */
  wakeOne(): void {
    const waiter = this.#first
    if (waiter === undefined) return
    this.#remove(waiter)
    waiter.resume(Effect.void)
    // Last, so that a fiber which waits again at once costs no call into the addon.
    letGo()
  }

  wakeAll(): void {
    for (let left = this.size; left > 0; left--) this.wakeOne()
  }

  /** For a caller in the middle of something, such as an allocation, which no fiber may run into. */
  wakeAllSoon(): void {
    if (this.size > 0) queueMicrotask(() => this.wakeAll())
  }

  #remove(waiter: Waiter): void {
    if (waiter.previous === undefined) this.#first = waiter.next
    else waiter.previous.next = waiter.next
    if (waiter.next === undefined) this.#last = waiter.previous
    else waiter.next.previous = waiter.previous
    waiter.queued = false
    this.size--
  }
}
