// Text and Data.
import { isBytes } from "#core/internal"
import { constants } from "node:buffer"
import { checkLength, newList } from "./allocate.ts"
import { isAscii, readShortAscii, writeAscii } from "./ascii.ts"
import type { PointerCodec } from "./codec.ts"
import { copyBytes } from "./copy.ts"
import { invalid, malformed } from "./failures.ts"
import type { Segment } from "./MessageReader.ts"
import { bytesAt, ElementSize, Kind, type Target } from "./pointers.ts"

const scratch = Buffer.allocUnsafeSlow(16384)

/** Some versions of Node take the offsets of a Buffer's text methods as 32-bit integers. */
const isSmall = (bytes: Buffer): boolean => bytes.length < 2 ** 31

const decode = (segment: Segment, start: number, length: number): string => {
  const { data, bytes } = segment
  if (length <= 512 && isSmall(bytes) && isAscii(data, start, length))
    return bytes.toString("latin1", start, start + length)
  if (length > constants.MAX_STRING_LENGTH) malformed("a Text is longer than a JavaScript string can be")
  // V8 measures UTF-8 and then decodes it, so it must not be given bytes that a peer can change in between.
  const copy = length <= scratch.length ? scratch : Buffer.allocUnsafeSlow(length)
  copyBytes(segment, start, length, copy, 0)
  return copy.toString("utf8", 0, length)
}

const readText = (target: Target | undefined): string => {
  if (target === undefined) return ""
  const length = bytesAt(target) - 1
  const { segment, start } = target
  const { data } = segment
  if (length < 0 || data.getUint8(start + length) !== 0) malformed("a Text does not end in a zero byte")
  if (length === 0) return ""
  return (length <= 16 ? readShortAscii(data, start, length) : undefined) ?? decode(segment, start, length)
}

/** Writes ahead of the allocation, so as to pass over the text only once. */
const writeShort = (segment: Segment, at: number, text: string): boolean => {
  const bytes = (text.length + 8) & ~7
  if (segment.end + bytes > segment.limit || !writeAscii(segment.data, segment.end, bytes, text)) return false
  segment.message.builder!.allocate(segment, at, bytes, Kind.list, ((text.length + 1) << 3) | ElementSize.byte)
  return true
}

export const isWellFormed = (text: string): boolean => (text as string & { isWellFormed(): boolean }).isWellFormed()

const writeUtf8 = (segment: Segment, at: number, text: string, field: string): void => {
  if (!isWellFormed(text)) {
    invalid(field, "text without a lone surrogate, which UTF-8 cannot hold (see String.toWellFormed)", text)
  }
  const length = Buffer.byteLength(text)
  const list = newList(segment, at, ElementSize.byte, checkLength(field, length + 1), true)
  const { bytes } = list.segment
  if (isSmall(bytes)) bytes.write(text, list.start, length)
  else bytes.subarray(list.start, list.start + length).write(text)
}

export const textCodec = (field: string): PointerCodec => ({
  read: readText,
  value: readText,
  write: (segment, at, text) => {
    if (typeof text !== "string") invalid(field, "a string", text)
    if (text.length > 48 || !writeShort(segment, at, text)) writeUtf8(segment, at, text, field)
  },
  init: undefined,
})

export const dataCodec = (field: string): PointerCodec => ({
  read: (target) =>
    target === undefined ? new Uint8Array(0) : target.segment.view(Uint8Array, target.start, bytesAt(target)),
  value: (target) => {
    if (target === undefined) return new Uint8Array(0)
    const copy = new Uint8Array(bytesAt(target))
    copyBytes(target.segment, target.start, copy.length, copy, 0)
    return copy
  },
  write: (segment, at, bytes) => {
    if (!isBytes(bytes)) invalid(field, "a Uint8Array", bytes)
    const list = newList(segment, at, ElementSize.byte, checkLength(field, bytes.byteLength), true)
    if (list.length > 0) list.segment.bytes.set(bytes, list.start)
  },
  init: (segment, at, length) => {
    const list = newList(segment, at, ElementSize.byte, checkLength(field, length))
    return list.segment.view(Uint8Array, list.start, list.length)
  },
})
