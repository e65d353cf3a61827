import { Waiters } from "#core/internal"
import type { NonEmptyArray } from "effect/Array"
import * as Effect from "effect/Effect"
import type { ChannelEnd } from "../../StructuredChannel.ts"
import { shouldYield, spend } from "../pipe/turn.ts"
import type { Inbox } from "./Inbox.ts"
import type { Received } from "./Received.ts"

/** Messages that wait for one consumer: a `handle`, a Stream of responses, or whoever takes the rest. */
export class Mailbox {
  readonly waiters: Waiters
  readonly #inbox: Inbox
  readonly #woken: Effect.Effect<void>
  #messages: Array<Received | undefined> = []
  #start = 0
  #end = 0

  /** The next message, or the channel's end once there are no more. */
  readonly take: Effect.Effect<Received, ChannelEnd>
  /** The same for all that wait, up to the first that pins something, so that stopping a Stream strands little. */
  readonly takeChunk: Effect.Effect<NonEmptyArray<Received>, ChannelEnd>

  constructor(inbox: Inbox) {
    this.#inbox = inbox
    this.waiters = new Waiters(inbox.onWait)
    this.#woken = this.waiters.waitUnless(() => this.size > 0 || inbox.end !== undefined)
    this.take = this.taking((message) => Effect.succeed(message))
    this.takeChunk = this.taking((first) => {
      const chunk: NonEmptyArray<Received> = [first]
      while (this.size > 0 && !chunk.at(-1)!.needsRelease) chunk.push(this.shift())
      return Effect.succeed(chunk)
    })
  }

  get size(): number {
    return this.#end - this.#start
  }

  push(message: Received): void {
    this.#messages[this.#end++] = message
    this.#inbox.charge(1, message.cost)
  }

  shift(): Received {
    const message = this.#messages[this.#start]!
    this.#messages[this.#start++] = undefined
    if (this.#start === this.#end) {
      this.#start = this.#end = 0
    } else if (this.#start > 1024 && this.#start > this.size) {
      this.#messages = this.#messages.slice(this.#start, this.#end)
      this.#end -= this.#start
      this.#start = 0
    }
    this.#inbox.charge(-1, -message.cost)
    spend(0)
    return message
  }

  clear(): Array<Received> {
    return Array.from({ length: this.size }, () => this.shift())
  }

  wake(): void {
    for (let left = this.waiters.size; left > 0 && this.size > 0; left--) this.waiters.wakeOne()
  }

  /** Hands the next message to `use`, in the same step that takes it. */
  taking<A, E, R>(
    use: (message: Received) => Effect.Effect<A, E, R>,
    onEnd: (end: ChannelEnd) => Effect.Effect<A, E | ChannelEnd> = Effect.fail,
  ): Effect.Effect<A, E | ChannelEnd, R> {
    const attempt = (): Effect.Effect<A, E | ChannelEnd, R> => {
      if (this.#start < this.#end) return use(this.shift())
      const { end } = this.#inbox
      return end === undefined ? later : onEnd(end)
    }
    const later = Effect.flatMap(this.#woken, attempt)
    return Effect.suspend(() => (shouldYield() ? Effect.flatMap(Effect.yieldNow, attempt) : attempt()))
  }
}
