import type { Inlet } from "../pipe/Inlet.ts"

/** The receiving half of a codec. Its methods throw if the peer has broken the protocol. */
export interface Decoder<Message> {
  /** Checks the frame that opens the pipe, if the codec has one. */
  readonly greet: ((inlet: Inlet) => void) | undefined
  /** Moves past the inlet's frame, and gives the message if that completes one. */
  take(inlet: Inlet): Message | undefined
  /** Lets go of a message that was begun. */
  discard(): void
}

/** How much one look reads, before the event loop has to be given a chance to turn. */
const BYTES_PER_LOOK = 256 * 1024
const FRAME_COST = 1024

/** Puts the frames of one pipe together into messages. */
export class MessageReceiver<Message> {
  readonly inlet: Inlet
  readonly #decoder: Decoder<Message>
  #awaitsGreeting: boolean
  #allowance = 0

  constructor(inlet: Inlet, decoder: Decoder<Message>) {
    this.inlet = inlet
    this.#decoder = decoder
    this.#awaitsGreeting = decoder.greet !== undefined
  }

  beginLook(looks = 1): void {
    this.#allowance = looks * BYTES_PER_LOOK
  }

  /** The next message, if it is at hand and this look has not read its fill. Throws what the decoder does. */
  next(): Message | undefined {
    const { inlet } = this
    while (this.#allowance > 0 && inlet.peek()) {
      this.#allowance -= FRAME_COST + inlet.length
      if (this.#awaitsGreeting) {
        this.#decoder.greet!(inlet)
        this.#awaitsGreeting = false
        inlet.advance()
        continue
      }
      const message = this.#decoder.take(inlet)
      if (message !== undefined) return message
    }
    return undefined
  }

  discard(): void {
    this.#decoder.discard()
  }
}
