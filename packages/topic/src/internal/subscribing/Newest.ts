import type { Capnp } from "#capnp"
import { Detour, orUndefined } from "#core/internal"
import { copyOfPart } from "#transport/messages"
import * as Effect from "effect/Effect"
import { Delivered, type Recipient, type Unreadable } from "./Delivered.ts"
import type { Source } from "./Feed.ts"

/** A larger one is worth the pool that it pins. */
const MAX_COPIED_BYTES = 16 * 2 ** 20

/** The last message that a subscriber took, or why it could not be read. `latest` gives it again. */
export class Newest<T extends Capnp.Any> {
  readonly #recipient: Recipient<T>
  #last: Delivered<T> | Unreadable | undefined = undefined
  /** Set if the user has released the last, and this is a reading of our own that nobody has been given. */
  #spare: Delivered<T> | undefined = undefined

  constructor(recipient: Recipient<T>) {
    this.#recipient = recipient
  }

  get isThere(): boolean {
    const last = this.#last
    return last instanceof Delivered ? last.memory?.hasEnded !== true : last !== undefined
  }

  set(last: Delivered<T> | Unreadable | undefined): void {
    this.#spare?.memory?.end()
    this.#spare = undefined
    this.#last = last
  }

  forget(): void {
    this.set(undefined)
  }

  /** For a `take`, once it `isThere`. */
  again(): Delivered<T> {
    const last = this.#last!
    if (!(last instanceof Delivered)) throw new Detour(Effect.fail(last))
    this.#spare?.handOver(last.missed)
    this.#spare = undefined
    return last
  }

  /** For a publisher that has gone, so that its last message does not keep a whole pool for good. */
  partFrom(source: Source): void {
    const last = this.#last
    if (!(last instanceof Delivered) || last.source !== source) return
    if (last.memory?.hasEnded !== false || last.byteLength > MAX_COPIED_BYTES) return
    const content = { number: last.sequence, segments: last.reader.regions.map(copyOfPart), memory: undefined }
    this.set(orUndefined(() => new Delivered(this.#recipient, source, content).handOver(last.missed)))
  }

  /** For a message that is about to be released. */
  outlast(message: Delivered<T>): void {
    const { memory, missed, reader, sequence, source } = message
    if (message !== this.#last || memory === undefined || memory.hasEnded) return
    const twin = memory.twin(reader.regions)
    this.#last = this.#spare = orUndefined(() => new Delivered(this.#recipient, source, { ...twin, number: sequence }))
    if (this.#spare === undefined) twin.memory.end()
    else this.#spare.missed = missed
  }
}
