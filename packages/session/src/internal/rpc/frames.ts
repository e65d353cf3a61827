// The frames of an RPC channel. docs/wire-format.md describes them.
import { type ArrayCodec, copyOfPart, type Decoder, type PartReader } from "#transport/messages"
import type { Inlet } from "#transport/ports"
import { bodyOf, type Message, readMessage } from "./envelope.ts"

/** The first frame in each direction: "eRPC" and the version. */
const GREETING = Uint8Array.of(0x65, 0x52, 0x50, 0x43, 1)

// A frame that starts with neither of these is a whole message.
const LENT_PART = 0xf0
const COPIED_PART = 0xf1

/** A part's frame: its kind, whether it is the message itself, two unused bytes, and three 32-bit numbers. */
const partFrame = Buffer.alloc(16)
const IS_MESSAGE_AT = 1
const LENGTH_AT = 4
const POOL_AT = 8
const OFFSET_AT = 12

/** Each part counts this much besides its bytes, which bounds how many there are. */
export const PART_COST = 1024

/** Throws a RangeError, or an error of borrowing. */
class RpcDecoder implements Decoder<Message> {
  readonly #parts: PartReader
  readonly #maxMessageBytes: number
  #arrays: Array<Uint8Array> | undefined = undefined
  #cost = 0
  #isLastPart = false

  constructor(parts: PartReader, maxMessageBytes: number) {
    this.#parts = parts
    this.#maxMessageBytes = maxMessageBytes
  }

  greet({ bytes, descriptors, length, start }: Inlet): void {
    const isOurs = length === GREETING.length && GREETING.every((byte, at) => bytes[start + at] === byte)
    if (!isOurs || descriptors !== undefined)
      throw new RangeError("it does not speak this version of RPC over effect-ipc")
  }

  take(inlet: Inlet): Message | undefined {
    const message = this.#read(inlet)
    inlet.advance()
    return message
  }

  discard(): void {
    this.#parts.discard()
    this.#arrays = undefined
  }

  #read(inlet: Inlet): Message | undefined {
    const { bytes, descriptors, length, slab, start } = inlet
    if (descriptors !== undefined) throw new RangeError("it sent a descriptor")
    const kind = bytes[start]
    if (this.#parts.isFilling) this.#parts.fill(inlet)
    else if (kind === LENT_PART || kind === COPIED_PART) this.#beginPart(inlet, kind === LENT_PART)
    else return readMessage(slab.region(bytes, start, length))
    return this.#parts.isFilling ? undefined : this.#endPart()
  }

  #beginPart(inlet: Inlet, isLent: boolean): void {
    if (inlet.length !== partFrame.length) throw new RangeError("a part's frame has the wrong size")
    partFrame.set(inlet.bytes.subarray(inlet.start, inlet.start + inlet.length))
    const length = partFrame.readUInt32LE(LENGTH_AT)
    this.#isLastPart = partFrame[IS_MESSAGE_AT] !== 0
    this.#cost += length + PART_COST
    if (this.#cost > this.#maxMessageBytes) {
      throw new RangeError(`a message is past maxMessageBytes, which is ${this.#maxMessageBytes}`)
    }
    if (isLent) this.#parts.borrow(inlet, partFrame.readUInt32LE(POOL_AT), partFrame.readUInt32LE(OFFSET_AT), length)
    else this.#parts.expectCopy(length)
  }

  #endPart(): Message | undefined {
    const { memory, regions } = this.#parts.take()
    const part = regions[0]!
    if (!this.#isLastPart) {
      this.#arrays ??= []
      this.#arrays.push(memory?.intoArray() ?? new Uint8Array(part.data.buffer))
      return undefined
    }
    // The peer could change a lent message while it is being decoded.
    const own = memory === undefined ? part : copyOfPart(part)
    memory?.end()
    const message = readMessage(own)
    const body = bodyOf(message)
    if (body !== undefined) body.attached = this.#arrays
    this.#arrays = undefined
    this.#cost = 0
    return message
  }
}

export const rpcCodec = (maxMessageBytes: number): ArrayCodec<Message> => ({
  greeting: GREETING,
  announce: (outlet, length, block, isLast) => {
    partFrame[0] = block === undefined ? COPIED_PART : LENT_PART
    partFrame[IS_MESSAGE_AT] = Number(isLast)
    partFrame.writeUInt32LE(length, LENGTH_AT)
    partFrame.writeUInt32LE(block?.poolId ?? 0, POOL_AT)
    partFrame.writeUInt32LE(block?.start ?? 0, OFFSET_AT)
    outlet.write(partFrame, 0, partFrame.length)
  },
  decoder: (parts) => new RpcDecoder(parts, maxMessageBytes),
})
