// The frames of a structured channel between two effect-ipc processes. docs/wire-format.md describes them.
import { StructuredError } from "#core"
import { closeDescriptors, copyBytes, type Descriptors, withWords } from "../pipe/bytes.ts"
import type { Codec, Frame, FrameWriter, Loan } from "./Codec.ts"
import { HEADROOM } from "./Draft.ts"
import { misusedSchema } from "./errors.ts"
import { type Incoming, NOTICE, signalOf } from "./Incoming.ts"
import { MAX_INLINE_BYTES, type Outgoing } from "./Outgoing.ts"
import type { PartReader } from "./PartReader.ts"

/** Every frame starts with a 48-bit number and a 16-bit type. */
export const HEADER_BYTES = HEADROOM
const MESSAGE = 1
const LOANS = 2
const COPY = 4
const GREETING = 5
const LOAN_BYTES = 12

/** Where a frame is put together, unless its message has room for the header. */
const staging = withWords(new Uint8Array(HEADER_BYTES + MAX_INLINE_BYTES))
const stagingData = new DataView(staging.buffer)

export const setHeader = (bytes: Uint8Array, at: number, type: number, number: number): void => {
  const low = number | 0
  const high = (number / 2 ** 32) | 0
  bytes[at] = low
  bytes[at + 1] = low >> 8
  bytes[at + 2] = low >> 16
  bytes[at + 3] = low >> 24
  bytes[at + 4] = high
  bytes[at + 5] = high >> 8
  bytes[at + 6] = type
  bytes[at + 7] = 0
}

const uint32At = (bytes: Uint8Array, at: number): number =>
  (bytes[at]! | (bytes[at + 1]! << 8) | (bytes[at + 2]! << 16) | (bytes[at + 3]! << 24)) >>> 0

const misaligned = ({ resource }: Frame): StructuredError.DeserializeFailedSegmentMisaligned =>
  new StructuredError.DeserializeFailedSegmentMisaligned({ resource })

export interface FastCodecOptions {
  /** That of the fast path. Version 1 has no greeting and no copied parts. Default 2. */
  readonly version?: number | undefined
  /** What the greeting carries. Without it, none is sent. */
  readonly introduction?: Uint8Array | undefined
  /** Takes what the peer's greeting carries. The bytes are valid only during the call. */
  readonly onIntroduction?: ((bytes: Uint8Array) => void) | undefined
  /** The type of the frames that carry lending records, on a link with lending of its own. */
  readonly recordType?: number | undefined
}

export class FastCodec implements Codec {
  readonly greeting: Uint8Array | undefined
  readonly mayCopy: boolean
  readonly #options: FastCodecOptions
  #lastId = 0

  constructor(options: FastCodecOptions = {}) {
    const { introduction, version } = options
    this.#options = options
    this.mayCopy = version !== 1
    setHeader(staging, 0, GREETING, 0)
    this.greeting =
      version === 1 ? undefined : introduction && Buffer.concat([staging.subarray(0, HEADER_BYTES), introduction])
  }

  writePart(out: FrameWriter, length: number, loan: Loan | undefined): void {
    if (loan === undefined) return this.writeSignal(out, COPY, length)
    setHeader(staging, 0, LOANS, 0)
    stagingData.setUint32(HEADER_BYTES, loan.poolId, true)
    stagingData.setUint32(HEADER_BYTES + 4, loan.start, true)
    stagingData.setUint32(HEADER_BYTES + 8, length / 8, true)
    out.write(staging, 0, HEADER_BYTES + LOAN_BYTES)
  }

  writeMessage(out: FrameWriter, message: Outgoing, descriptors: Descriptors | undefined): void {
    const { bytes, length, start } = message
    if (message.hasHeadroom) {
      setHeader(bytes, start - HEADER_BYTES, MESSAGE, message.number)
      return out.write(bytes, start - HEADER_BYTES, start + length, descriptors)
    }
    setHeader(staging, 0, MESSAGE, message.number)
    copyBytes(staging, HEADER_BYTES, bytes, start, start + length)
    out.write(staging, 0, HEADER_BYTES + length, descriptors)
  }

  writeSignal(out: FrameWriter, type: number, number: number): void {
    setHeader(staging, 0, type, number)
    out.write(staging, 0, HEADER_BYTES)
  }

  writeRecord(out: FrameWriter, record: Uint8Array, descriptors: Descriptors | undefined): void {
    setHeader(staging, 0, this.#options.recordType!, 0)
    staging.set(record, HEADER_BYTES)
    out.write(staging, 0, HEADER_BYTES + record.length, descriptors)
  }

  read(frame: Frame, parts: PartReader): Incoming | undefined {
    if (parts.missingBytes > 0) return parts.fill(frame)
    const { bytes, length, start } = frame
    if (length < HEADER_BYTES) throw misusedSchema(frame.resource, "a frame is too short")
    const low = bytes[start]! | (bytes[start + 1]! << 8) | (bytes[start + 2]! << 16)
    const high = bytes[start + 3]! | (bytes[start + 4]! << 8) | (bytes[start + 5]! << 16)
    const number = low + high * 2 ** 24
    const type = bytes[start + 6]! | (bytes[start + 7]! << 8)
    if (type !== MESSAGE) return this.#readControl(frame, type, number, parts)
    if (length % 8 !== 0) throw misaligned(frame)
    const size = length - HEADER_BYTES
    const inline = size > 0 ? frame.slab.region(bytes, start + HEADER_BYTES, size) : undefined
    return parts.complete(++this.#lastId, number, inline, frame.descriptors)
  }

  /** A codec that adds types of frame overrides this. The frame has no descriptors. */
  protected readOther({ resource }: Frame, _type: number, _number: number, _parts: PartReader): Incoming | undefined {
    throw misusedSchema(resource, "a frame is of an unknown type")
  }

  #readControl(frame: Frame, type: number, number: number, parts: PartReader): Incoming | undefined {
    const { bytes, length, start } = frame
    if (type === this.#options.recordType) return parts.takeRecord(frame, HEADER_BYTES)
    if (type === NOTICE) {
      closeDescriptors(frame.descriptors)
      return signalOf(NOTICE, number)
    }
    if (frame.descriptors !== undefined) throw misusedSchema(frame.resource, "a frame is of an unknown type")
    if (type === LOANS) {
      for (let at = start + HEADER_BYTES; at + LOAN_BYTES <= start + length; at += LOAN_BYTES) {
        const offset = uint32At(bytes, at + 4)
        if (offset % 8 !== 0) throw misaligned(frame)
        parts.borrow(uint32At(bytes, at), offset, uint32At(bytes, at + 8) * 8)
      }
    } else if (type === COPY && this.mayCopy) {
      if (number % 8 !== 0) throw misaligned(frame)
      parts.expectCopy(number)
    } else if (type === GREETING && this.mayCopy) {
      this.#options.onIntroduction?.(bytes.subarray(start + HEADER_BYTES, start + length))
    } else {
      return this.readOther(frame, type, number, parts)
    }
    return undefined
  }
}
