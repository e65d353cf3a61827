import { Waiters } from "#core/internal"
import type { NonEmptyArray } from "effect/Array"
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import type { Received } from "./Received.ts"

type Stray =
  | { readonly _tag: "Local"; readonly message: Received }
  | { readonly _tag: "Remote"; readonly id: number; readonly text: string }

const MAX_KEPT = 64

const drop = (stray: Stray): void => (stray._tag === "Local" ? stray.message.releaseUnsafe() : undefined)

/** Reports of responses that nobody awaited. They are kept only while someone listens, and only the latest. */
export class Strays {
  readonly #kept: Array<Stray> = []
  readonly #waiters = new Waiters()
  #listeners = 0
  #finished = false

  get stream(): Stream.Stream<Stray> {
    const woken = this.#waiters.waitUnless(() => this.#kept.length > 0 || this.#finished)
    const pull: Effect.Effect<NonEmptyArray<Stray>, Cause.Done> = Effect.suspend(() => {
      if (this.#kept.length > 0) return Effect.succeed(this.#kept.splice(0) as NonEmptyArray<Stray>)
      return this.#finished ? Cause.done() : Effect.andThen(woken, pull)
    })
    const listen = Effect.acquireRelease(
      Effect.sync(() => this.#listeners++),
      () => Effect.sync(() => --this.#listeners === 0 && this.#kept.splice(0).forEach(drop)),
    )
    return Stream.unwrap(Effect.as(listen, Stream.fromPull(Effect.succeed(pull))))
  }

  report(stray: Stray): void {
    if (this.#listeners === 0) return drop(stray)
    if (this.#kept.push(stray) > MAX_KEPT) drop(this.#kept.shift()!)
    this.#waiters.wakeOne()
  }

  finish(): void {
    this.#finished = true
    this.#waiters.wakeAll()
  }
}
