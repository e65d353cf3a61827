import { queueMicrotask, runInBackgroundWith } from "#core/internal"
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import { asPipeBroken } from "./foreignErrors.ts"
import { type Outlet, SENT } from "./Outlet.ts"

/**
 * `transmit` for a transport whose writes are Effects. A frame whose write suspends stays at the head of the outlet's
 * backlog until that write is done, so back-pressure and `flushed` need nothing more.
 */
export class EffectWriter {
  readonly #outlet: Outlet
  readonly #fork: (effect: Effect.Effect<unknown, unknown>) => Fiber.Fiber<unknown, unknown>
  #state: "idle" | "writing" | "written" = "idle"
  #fiber: Fiber.Fiber<unknown, unknown> | undefined = undefined

  constructor(outlet: Outlet, context: Context.Context<never>) {
    this.#outlet = outlet
    this.#fork = runInBackgroundWith(context)
  }

  /** Calls `write` once for each frame, at once. It must copy the bytes that it needs. */
  transmit(write: () => Effect.Effect<unknown, unknown>): number {
    if (this.#state === "idle") this.#start(write)
    if (this.#state !== "written") return 0
    this.#state = "idle"
    return SENT
  }

  /** Gives up the write that is under way, once the outlet has failed. */
  cancelIfFailed(): void {
    if (this.#outlet.failure !== undefined) this.#fiber?.interruptUnsafe()
  }

  #start(write: () => Effect.Effect<unknown, unknown>): void {
    this.#state = "writing"
    const fiber = this.#fork(write())
    const exit = fiber.pollUnsafe()
    if (exit !== undefined) return this.#finish(exit)
    this.#fiber = fiber
    // In a microtask, since the write may be resumed from within another outlet's `transmit`.
    fiber.addObserver((late) =>
      queueMicrotask(() => {
        this.#fiber = undefined
        this.#finish(late)
        this.#outlet.pump()
      }),
    )
  }

  #finish(exit: Exit.Exit<unknown, unknown>): void {
    if (Exit.isSuccess(exit)) this.#state = "written"
    else this.#outlet.fail(asPipeBroken(exit.cause, this.#outlet.resource))
  }
}
