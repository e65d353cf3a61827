// Text and Data.
import { constants } from "node:buffer"
import { checkLength, newList } from "./allocate.ts"
import type { PointerCodec } from "./codec.ts"
import { copyBytes } from "./copy.ts"
import { invalid, malformed } from "./failures.ts"
import type { Segment } from "./MessageReader.ts"
import { bytesAt, ElementSize, Kind, type Target } from "./pointers.ts"

// Up to these lengths, JavaScript beats a call into Node.
const shortRead = 32
const shortWrite = 48

const scratch = Buffer.allocUnsafeSlow(16384)
const codesByLength = Array.from({ length: shortRead + 1 }, (_, length) => Array.from({ length }, () => 0))

const decodeUtf8 = (segment: Segment, start: number, length: number): string => {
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
  if (length > shortRead) return decodeUtf8(segment, start, length)
  const codes = codesByLength[length]!
  let seen = 0
  for (let index = 0; index < length; index++) seen |= codes[index] = data.getUint8(start + index)
  return seen < 0x80 ? String.fromCharCode.apply(null, codes) : decodeUtf8(segment, start, length)
}

const isAscii = (text: string): boolean => {
  let seen = 0
  for (let index = 0; index < text.length; index++) seen |= text.charCodeAt(index)
  return seen < 0x80
}

const writeAscii = (segment: Segment, at: number, text: string): void => {
  const { length } = text
  const bytes = (length + 8) & ~7
  const builder = segment.message.builder!
  const start = builder.allocate(segment, at, bytes, Kind.list, ((length + 1) << 3) | ElementSize.byte)
  const { data } = builder.target
  data.setFloat64(start + bytes - 8, 0, true)
  for (let index = 0; index < length; index++) data.setUint8(start + index, text.charCodeAt(index))
}

const writeUtf8 = (segment: Segment, at: number, text: string, field: string): void => {
  if (!(text as string & { isWellFormed(): boolean }).isWellFormed()) {
    invalid(field, "text without a lone surrogate, which UTF-8 cannot hold (see String.toWellFormed)", text)
  }
  const length = Buffer.byteLength(text)
  const list = newList(segment, at, ElementSize.byte, checkLength(field, length + 1), true)
  const { bytes } = list.segment
  // Some versions of Node take offsets as 32-bit integers.
  if (bytes.length < 2 ** 31) bytes.write(text, list.start, length)
  else bytes.subarray(list.start, list.start + length).write(text)
}

export const textCodec = (field: string): PointerCodec => ({
  read: readText,
  value: readText,
  write: (segment, at, text) => {
    if (typeof text !== "string") invalid(field, "a string", text)
    if (text.length <= shortWrite && isAscii(text)) writeAscii(segment, at, text)
    else writeUtf8(segment, at, text, field)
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
    if (!(bytes instanceof Uint8Array)) invalid(field, "a Uint8Array", bytes)
    const list = newList(segment, at, ElementSize.byte, checkLength(field, bytes.byteLength), true)
    if (list.length > 0) list.segment.bytes.set(bytes, list.start)
  },
  init: (segment, at, length) => {
    const list = newList(segment, at, ElementSize.byte, checkLength(field, length))
    return list.segment.view(Uint8Array, list.start, list.length)
  },
})
