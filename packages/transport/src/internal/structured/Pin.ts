import type { MessageReader } from "#capnp/internal"
import type { Releasable } from "./Draft.ts"

/** The peer's memory under one message. It holds the message weakly, so that collection can be the backstop. */
export class Pin {
  readonly #owner: Set<Pin>
  readonly #reader: WeakRef<MessageReader>
  readonly #loans: ReadonlyArray<Releasable>

  /** `owner` is the channel's, which releases what is left when its Scope closes. */
  constructor(owner: Set<Pin>, reader: MessageReader, loans: ReadonlyArray<Releasable>) {
    this.#owner = owner.add(this)
    this.#reader = new WeakRef(reader)
    this.#loans = loans
    forgotten.register(reader, this, this)
  }

  release(): void {
    if (!this.#owner.delete(this)) return
    forgotten.unregister(this)
    this.#reader.deref()?.release()
    for (const loan of this.#loans) loan.release()
  }
}

const forgotten = new FinalizationRegistry<Pin>((pin) => pin.release())
