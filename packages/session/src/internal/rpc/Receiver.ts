import { TransportError } from "#core"
import type { Keeper } from "#shm/internal"
import type { Pipe } from "#transport"
import { copyBytes, type Inlet, shouldYield, spend } from "#transport/internal"
import * as Effect from "effect/Effect"
import { bodyOf, type Message, readCopy, readOwn } from "./envelope.ts"
import * as Frame from "./frames.ts"

const partFrame = Buffer.alloc(Frame.PART_BYTES)

/** Puts frames together into RPC messages. */
export class Receiver {
  readonly #inlet: Inlet
  readonly #keeper: Keeper | undefined
  readonly #maxMessageBytes: number
  #isGreeted = false
  /** Made late, since a list that has aged into the old generation would take its arrays there too. */
  #parts: Array<Uint8Array> | undefined = undefined
  #partsCost = 0
  /** The copied part whose bytes are arriving. */
  #filling: { readonly bytes: Uint8Array; readonly isMessage: boolean; end: number } | undefined = undefined

  constructor(inlet: Inlet, keeper: Keeper | undefined, maxMessageBytes: number) {
    this.#inlet = inlet
    this.#keeper = keeper
    this.#maxMessageBytes = maxMessageBytes
  }

  /** Runs `handle` for each message in turn, until the channel ends. */
  forEach<E>(handle: (message: Message) => Effect.Effect<void, E>): Effect.Effect<never, Pipe.PipeEnd | E> {
    const inlet = this.#inlet
    const step = (): Effect.Effect<void, Pipe.PipeEnd | E> => {
      for (;;) {
        if (shouldYield()) return Effect.yieldNow
        if (!inlet.peek()) return inlet.failure === undefined ? inlet.notified : Effect.fail(inlet.failure)
        const message = this.#take()
        if (message !== undefined) return handle(message)
      }
    }
    return Effect.forever(Effect.suspend(step), { disableYield: true })
  }

  #take(): Message | undefined {
    const inlet = this.#inlet
    spend(inlet.length)
    try {
      const message = this.#read(inlet)
      inlet.advance()
      return message
    } catch (error) {
      inlet.fail(new TransportError.ProtocolViolation({ resource: inlet.resource, detail: (error as Error).message }))
      return undefined
    }
  }

  #read({ bytes, descriptors, length, start }: Inlet): Message | undefined {
    if (descriptors !== undefined) throw new RangeError("it sent a descriptor")
    if (!this.#isGreeted) {
      this.#isGreeted = length === Frame.HELLO.length && Frame.HELLO.every((byte, at) => bytes[start + at] === byte)
      if (this.#isGreeted) return undefined
      throw new RangeError("it does not speak this version of RPC over effect-ipc")
    }
    const filling = this.#filling
    if (filling !== undefined) {
      if (length > filling.bytes.length - filling.end) throw new RangeError("a part is longer than it said")
      copyBytes(filling.bytes, filling.end, bytes, start, start + length)
      if ((filling.end += length) < filling.bytes.length) return undefined
      this.#filling = undefined
      return this.#add(filling.bytes, filling.isMessage)
    }
    const kind = bytes[start]
    if (kind !== Frame.LENT_PART && kind !== Frame.COPIED_PART) return readCopy(bytes, start, length)
    if (length !== Frame.PART_BYTES) throw new RangeError("a part's frame has the wrong size")
    copyBytes(partFrame, 0, bytes, start, start + length)
    return this.#begin(kind === Frame.LENT_PART)
  }

  #begin(isLent: boolean): Message | undefined {
    const isMessage = partFrame[Frame.IS_MESSAGE_AT] !== 0
    const length = partFrame.readUInt32LE(Frame.LENGTH_AT)
    if ((this.#partsCost += length + Frame.PART_COST) > this.#maxMessageBytes) {
      throw new RangeError(`a message is past maxMessageBytes, which is ${this.#maxMessageBytes}`)
    }
    if (!isLent) {
      const bytes = new Uint8Array(length)
      if (length === 0) return this.#add(bytes, isMessage)
      this.#filling = { bytes, isMessage, end: 0 }
      return undefined
    }
    const keeper = this.#keeper
    if (keeper === undefined) throw new RangeError("it lent memory, and this session has none")
    const poolId = partFrame.readUInt32LE(Frame.POOL_AT)
    const offset = partFrame.readUInt32LE(Frame.OFFSET_AT)
    return this.#add(isMessage ? keeper.copy(poolId, offset, length) : keeper.keep(poolId, offset, length), isMessage)
  }

  #add(part: Uint8Array, isMessage: boolean): Message | undefined {
    if (!isMessage) return void (this.#parts ??= []).push(part)
    const message = readOwn(part)
    const body = bodyOf(message)
    if (body !== undefined) body.attached = this.#parts
    this.#parts = undefined
    this.#partsCost = 0
    return message
  }
}
