// Cap'n Proto's stream framing: the number of segments less one, their sizes in words, padding, then the segments.
import type * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import { constants } from "node:buffer"
import { type ReadError, ReadLimitExceeded } from "../CapnpError.ts"
import { invalid, malformed } from "./failures.ts"
import { type Allocator, heapAllocator, HeapRegion } from "./heap.ts"
import { MessageBuilder, padded } from "./MessageBuilder.ts"
import { MessageReader, resolveLimits } from "./MessageReader.ts"
import type { DecodeOptions, EncodeOptions } from "./model.ts"
import { measure, pack, unpack } from "./packing.ts"
import { attempt } from "./root.ts"

const tableBytes = (segments: number): number => padded(4 + segments * 4)

const frame = (builder: MessageBuilder, { packed = false, into }: EncodeOptions = {}): Uint8Array => {
  const count = builder.segmentCount
  const table = Buffer.alloc(tableBytes(count))
  const pieces: Array<Uint8Array> = [table]
  let total = table.length
  table.writeUInt32LE(count - 1)
  for (let index = 0; index < count; index++) {
    const { bytes, start } = builder.region(index)
    table.writeUInt32LE(builder.used(index) / 8, 4 + index * 4)
    pieces.push(new Uint8Array(bytes.buffer, start, builder.used(index)))
    total += builder.used(index)
  }
  if (total * (packed ? 1.25 : 1) > constants.MAX_LENGTH) invalid("a message", "what one Uint8Array can hold", total)
  if (packed) return pack(pieces)
  const memory = into !== undefined && into.length >= total ? into : Buffer.allocUnsafeSlow(total)
  const bytes = new Uint8Array(memory.buffer, memory.byteOffset, total)
  pieces.reduce((at, piece) => (bytes.set(piece, at), at + piece.length), 0)
  return bytes
}

/** The first segment is kept from message to message, since warm memory is much cheaper than new. */
const roomyAllocator: Allocator = {
  allocate: (minBytes, usedBytes) => heapAllocator.allocate(Math.max(minBytes, 2 ** 18), usedBytes),
}

let idle: MessageBuilder | undefined

export const serialize = (write: (builder: MessageBuilder) => void, options?: EncodeOptions): Uint8Array => {
  // Taken while in use, since `write` runs a user's code, which may encode too.
  const builder = idle ?? new MessageBuilder(roomyAllocator)
  idle = undefined
  try {
    write(builder)
    return frame(builder, options)
  } finally {
    builder.reset()
    idle = builder
  }
}

const maxMessageBytes = (options: DecodeOptions | undefined): number =>
  Math.min(options?.maxMessageBytes ?? 2 ** 32, constants.MAX_LENGTH)

const checkSize = (bytes: number, options: DecodeOptions | undefined): void => {
  const limit = maxMessageBytes(options)
  if (!(bytes <= limit)) throw new ReadLimitExceeded({ option: "maxMessageBytes", limit })
}

const uint32At = (bytes: Uint8Array, at: number): number =>
  (bytes[at]! | (bytes[at + 1]! << 8) | (bytes[at + 2]! << 16) | (bytes[at + 3]! << 24)) >>> 0

/** The size of the message that `bytes` starts with. If they end within its table, the size that would tell more. */
const sizeOf = (bytes: Uint8Array, options: DecodeOptions | undefined): number => {
  if (bytes.length < 8) return 8
  const count = uint32At(bytes, 0) + 1
  const limit = resolveLimits(options).maxSegments
  if (!(count <= limit)) throw new ReadLimitExceeded({ option: "maxSegments", limit })
  let size = tableBytes(count)
  if (bytes.length < size) return size
  for (let index = 0; index < count; index++) size += uint32At(bytes, 4 + index * 4) * 8
  return size
}

const unpackAll = (packed: Uint8Array, options: DecodeOptions): Uint8Array => {
  const extent = measure(packed, maxMessageBytes(options))
  checkSize(extent.bytes, options)
  return extent.packedBytes === packed.length ? unpack(packed, extent) : malformed("its packing is cut short")
}

export const deserialize = (input: Uint8Array, options?: DecodeOptions): MessageReader => {
  const bytes = options?.packed === true ? unpackAll(input, options) : input
  const size = sizeOf(bytes, options)
  if (size !== bytes.length) malformed(`its segment table calls for ${size} bytes, but there are ${bytes.length}`)
  checkSize(size, options)
  const whole = HeapRegion.over(bytes)
  const count = uint32At(bytes, 0) + 1
  const regions: Array<HeapRegion> = []
  for (let index = 0, at = tableBytes(count); index < count; index++) {
    const length = uint32At(bytes, 4 + index * 4) * 8
    if (at + length > size) malformed("its segment table changed while it was being read")
    regions.push(whole.slice(at, length))
    at += length
  }
  return new MessageReader(regions, resolveLimits(options))
}

/** Cuts a stream of bytes into messages. Memory is taken as bytes arrive, not on the word of a segment table. */
class Splitter {
  private readonly options: DecodeOptions | undefined
  /** Input that has not been looked at, or that ends within a packed word. */
  private input: Uint8Array = new Uint8Array(0)
  private unpacked: Uint8Array = new Uint8Array(0)
  private message: Uint8Array = new Uint8Array(0)
  private filled = 0
  private wanted = 8

  constructor(options: DecodeOptions | undefined) {
    this.options = options
  }

  push(chunk: Uint8Array): void {
    this.input = this.input.length === 0 ? chunk : Buffer.concat([this.input, chunk])
  }

  /** Undefined when it needs more input. */
  next(): Uint8Array | undefined {
    while (this.unpacked.length > 0 || this.refill()) {
      this.take()
      if (this.filled < this.wanted) continue
      const message = this.message.subarray(0, this.filled)
      this.wanted = sizeOf(message, this.options)
      checkSize(this.wanted, this.options)
      if (this.filled < this.wanted) continue
      this.message = new Uint8Array(0)
      this.filled = 0
      this.wanted = 8
      return message
    }
    // The source may reuse its buffer.
    this.input = new Uint8Array(this.input)
    return undefined
  }

  end(): void {
    if (this.filled > 0 || this.input.length > 0) malformed("the stream ends in the middle of it")
  }

  private refill(): boolean {
    const { input } = this
    const extent = this.options?.packed === true ? measure(input, 2 ** 20) : undefined
    this.unpacked = extent === undefined ? input : unpack(input, extent)
    this.input = input.subarray(extent?.packedBytes ?? input.length)
    return this.unpacked.length > 0
  }

  private take(): void {
    const taken = this.unpacked.subarray(0, this.wanted - this.filled)
    const filled = this.filled + taken.length
    if (filled > this.message.length) {
      const grown = new Uint8Array(Math.min(this.wanted, filled * 4))
      grown.set(this.message.subarray(0, this.filled))
      this.message = grown
    }
    this.message.set(taken, this.filled)
    this.filled = filled
    this.unpacked = this.unpacked.subarray(taken.length)
  }
}

/** Each message of a stream, framed and not packed. */
export const frames = <E, R>(
  bytes: Stream.Stream<Uint8Array, E, R>,
  options: DecodeOptions | undefined,
): Stream.Stream<Uint8Array, E | ReadError, R> =>
  Stream.suspend(() => {
    const splitter = new Splitter(options)
    const step = attempt(() => {
      const message = splitter.next()
      return message === undefined ? ([[], Option.none()] as const) : ([[message], Option.some(0)] as const)
    }) as Effect.Effect<readonly [ReadonlyArray<Uint8Array>, Option.Option<number>], ReadError>
    const messages = Stream.flatMap(bytes, (chunk) => {
      splitter.push(chunk)
      return Stream.paginate(0, () => step)
    })
    const end = attempt(() => splitter.end()) as Effect.Effect<void, ReadError>
    return Stream.concat(messages, Stream.drain(Stream.fromEffect(end)))
  })
