import type { Capnp, CapnpError } from "#capnp"
import { attempt, MessageReader, type ReadLimits, readRoot, toValue } from "#capnp/internal"
import { orUndefined } from "#core/internal"
import type { BorrowedMemory } from "#shm/internal"
import { copyOfPart } from "#transport/messages"
import * as Effect from "effect/Effect"
import type { Message } from "../../Topic.ts"
import type { Queued, Source } from "./Feed.ts"

/** Why a message cannot be read. */
export type Unreadable = CapnpError.CapnpError | CapnpError.SchemaMismatch

/** The subscriber that a message came to. */
export interface Recipient<T extends Capnp.Any> {
  /** Without one, a message has only its `reader`. */
  readonly type: T | undefined
  readonly limits: ReadLimits
  beforeRelease(message: Delivered<T>): void
}

/** The implementation of `Topic.Message`. */
export class Delivered<T extends Capnp.Any> implements Message<T> {
  declare body: Capnp.Reader<T>
  declare missed: number
  declare readonly sequence: number
  declare readonly source: Source
  declare reader: MessageReader
  declare memory: BorrowedMemory | undefined
  declare private readonly recipient: Recipient<T>

  /** Takes nothing until `handOver`. Throws an `Unreadable`. */
  constructor(
    recipient: Recipient<T>,
    source: Source,
    { memory, number, segments }: Omit<Queued, "turn" | "byteLength">,
  ) {
    const reader = new MessageReader(segments, recipient.limits)
    const misreading = source.disagreement?.ofMessage(reader)
    if (misreading !== undefined) throw misreading.mismatch
    this.body = (recipient.type && readRoot(recipient.type, reader)) as Capnp.Reader<T>
    this.missed = 0
    this.sequence = number
    this.source = source
    this.reader = reader
    this.memory = memory
    this.recipient = recipient
  }

  get publisherPid(): number {
    return this.source.pid
  }

  get byteLength(): number {
    return this.reader.byteLength
  }

  get value(): Effect.Effect<Capnp.Value<T>, CapnpError.CapnpError> {
    return attempt(() => toValue(this.recipient.type!, this.reader) as Capnp.Value<T>)
  }

  get release(): Effect.Effect<void> {
    const { memory } = this
    if (memory === undefined) return Effect.void
    return Effect.sync(() => {
      this.recipient.beforeRelease(this)
      memory.release()
    })
  }

  /** For a user who may never release it. Past the budget it becomes a copy. */
  handOver(missed: number): this {
    const { memory } = this
    this.missed = missed
    if (memory === undefined) return this
    memory.reader = this.reader
    if (!memory.handOver()) this.#copyOut(memory)
    return this
  }

  toJSON(): unknown {
    const { byteLength, missed, publisherPid, sequence } = this
    return { publisherPid, sequence, missed, byteLength }
  }

  [Symbol.for("nodejs.util.inspect.custom")](): unknown {
    return this.toJSON()
  }

  #copyOut(memory: BorrowedMemory): void {
    const { limits, type } = this.recipient
    this.reader = new MessageReader(this.reader.regions.map(copyOfPart), limits)
    this.memory = undefined
    memory.end()
    // If the publisher has damaged it since, its getters throw as those of any ended message do.
    this.body = orUndefined(() => (type && readRoot(type, this.reader)) as Capnp.Reader<T>) ?? this.body
  }
}
