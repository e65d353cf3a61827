import type { Capnp } from "#capnp"
import { takeUnless, Waiters } from "#core/internal"
import type { NonEmptyArray } from "effect/Array"
import * as Effect from "effect/Effect"
import type { ChannelEnd, Message } from "../../../StructuredChannel.ts"
import { shouldYield, spend } from "../../pipe/turn.ts"
import type { Received } from "../Received.ts"
import type { Mailboxes } from "./Mailboxes.ts"

/** Messages that wait for one consumer: a `handle`, a Stream of responses, or whoever takes the rest. */
export class Mailbox<T extends Capnp.Any> {
  readonly waiters: Waiters
  /** Done once there is a message, or the channel has ended. */
  readonly woken: Effect.Effect<void>
  readonly #all: Mailboxes<T>
  #messages: Array<Received<T> | undefined> = []
  #start = 0
  #end = 0

  constructor(all: Mailboxes<T>) {
    this.#all = all
    this.waiters = new Waiters(all.onWait)
    this.woken = this.waiters.waitUnless(() => this.size > 0 || all.end !== undefined)
  }

  get size(): number {
    return this.#end - this.#start
  }

  get first(): Received<T> | undefined {
    return this.#messages[this.#start]
  }

  /** What it holds, in order. */
  get waiting(): Array<Received<T>> {
    return this.#messages.slice(this.#start, this.#end).filter((message) => message !== undefined)
  }

  push(message: Received<T>): void {
    this.#messages[this.#end++] = message
    this.#all.charge(1, message.cost)
  }

  shift(): Received<T> {
    const message = this.#messages[this.#start]!
    this.#messages[this.#start++] = undefined
    if (this.#start === this.#end) {
      this.#start = this.#end = 0
    } else if (this.#start > 1024 && this.#start > this.size) {
      this.#messages = this.#messages.slice(this.#start, this.#end)
      this.#end -= this.#start
      this.#start = 0
    }
    this.#all.charge(-1, -message.cost)
    spend(0)
    return message
  }

  /** All that wait, up to the first that holds something, so that stopping a Stream strands little. */
  shiftChunk(): NonEmptyArray<Message<T>> {
    let last = this.shift()
    const chunk: NonEmptyArray<Message<T>> = [last.handOver()]
    while (this.size > 0 && !last.needsEnding && this.first!.mismatch === undefined) {
      last = this.shift()
      chunk.push(last.handOver())
    }
    return chunk
  }

  clear(): Array<Received<T>> {
    return Array.from({ length: this.size }, () => this.shift())
  }

  wake(): void {
    for (let left = this.waiters.size; left > 0 && this.size > 0; left--) this.waiters.wakeOne()
  }

  /** What keeps a fiber from taking a message now, if anything: a wait, or the channel's end. */
  obstacle<E = never>(wait: Effect.Effect<void, E> = this.woken): Effect.Effect<void, ChannelEnd | E> | undefined {
    if (shouldYield()) return Effect.yieldNow
    if (this.#start < this.#end) return undefined
    const { end } = this.#all
    return end === undefined ? wait : Effect.fail(end)
  }

  /** Runs `take` once there is a message. */
  taking<A>(take: () => A): Effect.Effect<A, ChannelEnd> {
    return takeUnless(() => this.obstacle() ?? this.#refuseFirst(), take)
  }

  #refuseFirst(): Effect.Effect<never, ChannelEnd> | undefined {
    const { mismatch } = this.first!
    if (mismatch === undefined) return undefined
    this.shift()
    return Effect.fail(mismatch)
  }
}
