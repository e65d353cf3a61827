// Text. JavaScript is several times faster for a short one than a call into Node. Each direction does that in a single
// function, which V8 optimizes after a few messages. A Text is padded to whole words, so all of its last may be touched.
import { constants } from "node:buffer"
import { invalid, malformed } from "../failures.ts"
import { checkLength, newList } from "../wire/allocate.ts"
import { copyBytes } from "../wire/copy.ts"
import { padded, zero } from "../wire/MessageBuilder.ts"
import type { Segment } from "../wire/MessageReader.ts"
import { bytesAt, ElementSize, follow, Kind, type Target } from "../wire/pointers.ts"
import type { PointerCodec } from "./codec.ts"

const { fromCharCode } = String

const topBits = 0x80808080 | 0

const LIST = Kind.list
const BYTES = ElementSize.byte

const isAscii = (data: DataView, start: number, length: number): boolean => {
  let seen = 0
  for (let offset = 0; offset < length; offset += 4) seen |= data.getInt32(start + offset, true)
  return (seen & topBits) === 0
}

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

/** `size` includes the zero byte, and its bounds have been checked. */
const textOf = (segment: Segment, start: number, size: number): string => {
  const { data } = segment
  const length = size - 1
  if (length < 0 || data.getUint8(start + length) !== 0) malformed("a Text does not end in a zero byte")
  if (length === 0) return ""
  if (length > 16) return decode(segment, start, length)
  const first = data.getInt32(start, true)
  const second = data.getInt32(start + 4, true)
  const third = length > 8 ? data.getInt32(start + 8, true) : 0
  const fourth = length > 8 ? data.getInt32(start + 12, true) : 0
  if (((first | second | third | fourth) & topBits) !== 0) return decode(segment, start, length)
  const a = first & 0xff,
    b = (first >> 8) & 0xff,
    c = (first >> 16) & 0xff,
    d = first >> 24
  const e = second & 0xff,
    f = (second >> 8) & 0xff,
    g = (second >> 16) & 0xff,
    h = second >> 24
  const i = third & 0xff,
    j = (third >> 8) & 0xff,
    k = (third >> 16) & 0xff,
    l = third >> 24
  const m = fourth & 0xff,
    n = (fourth >> 8) & 0xff,
    o = (fourth >> 16) & 0xff,
    p = fourth >> 24
  // Only a call with a fixed number of arguments is fast.
  switch (length) {
    case 1:
      return fromCharCode(a)
    case 2:
      return fromCharCode(a, b)
    case 3:
      return fromCharCode(a, b, c)
    case 4:
      return fromCharCode(a, b, c, d)
    case 5:
      return fromCharCode(a, b, c, d, e)
    case 6:
      return fromCharCode(a, b, c, d, e, f)
    case 7:
      return fromCharCode(a, b, c, d, e, f, g)
    case 8:
      return fromCharCode(a, b, c, d, e, f, g, h)
    case 9:
      return fromCharCode(a, b, c, d, e, f, g, h, i)
    case 10:
      return fromCharCode(a, b, c, d, e, f, g, h, i, j)
    case 11:
      return fromCharCode(a, b, c, d, e, f, g, h, i, j, k)
    case 12:
      return fromCharCode(a, b, c, d, e, f, g, h, i, j, k, l)
    case 13:
      return fromCharCode(a, b, c, d, e, f, g, h, i, j, k, l, m)
    case 14:
      return fromCharCode(a, b, c, d, e, f, g, h, i, j, k, l, m, n)
    case 15:
      return fromCharCode(a, b, c, d, e, f, g, h, i, j, k, l, m, n, o)
    default:
      return fromCharCode(a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p)
  }
}

const textAt = (target: Target | undefined): string =>
  target === undefined ? "" : textOf(target.segment, target.start, bytesAt(target))

/** Reads the Text behind the pointer at `at`. */
export const readText = (segment: Segment, at: number): string => {
  const { data } = segment
  const low = data.getInt32(at, true)
  const high = data.getInt32(at + 4, true)
  const start = at + 8 + (low >> 2) * 8
  const size = high >>> 3
  if ((low & 3) !== LIST || (high & 7) !== BYTES || start < segment.start || start + size > segment.end) {
    return textAt(follow(segment, at))
  }
  segment.message.charge(size, 0)
  return textOf(segment, start, size)
}

export const isWellFormed = (text: string): boolean => (text as string & { isWellFormed(): boolean }).isWellFormed()

/** Up to here, a loop is quicker than a call into Node. */
const SHORT_TEXT = 32

/** Even at three bytes a character, this much is well within the longest list. */
const MAX_AHEAD = 2 ** 26

/** U+FFFD. As a string, it would make V8 keep all of the built file at two bytes a character. */
const REPLACEMENT = Buffer.of(0xef, 0xbf, 0xbd)

/** Whether Node had to replace a lone surrogate as it wrote `text`. Searching its bytes is quicker if they are many. */
const lostSurrogate = (text: string, { bytes }: Segment, start: number, length: number): boolean =>
  length !== text.length &&
  (length < 1024 || bytes.subarray(start, start + length).includes(REPLACEMENT)) &&
  !isWellFormed(text)

/** Writes past the end of the segment, so as to pass over the text only once. Gives its length, or else -1. */
const writeAhead = (segment: Segment, text: string): number => {
  const { bytes, data, end } = segment
  const room = segment.limit - end - 8
  if (text.length > room || !isSmall(bytes)) return -1
  const length = bytes.write(text, end, room)
  // Node stops short of a character that does not fit.
  if (length + 4 > room || lostSurrogate(text, segment, end, length)) {
    if (segment.zeroed) zero(segment, end, end + padded(length))
    return -1
  }
  for (let at = length; at === length || at % 8 !== 0; at++) data.setUint8(end + at, 0)
  return length
}

const writeMeasured = (segment: Segment, at: number, text: string, field: string): void => {
  if (!isWellFormed(text)) {
    invalid(field, "text without a lone surrogate, which UTF-8 cannot hold (see String.toWellFormed)", text)
  }
  const length = Buffer.byteLength(text)
  const list = newList(segment, at, ElementSize.byte, checkLength(field, length + 1), true)
  const { bytes } = list.segment
  if (isSmall(bytes)) bytes.write(text, list.start, length)
  else bytes.subarray(list.start, list.start + length).write(text)
}

const writeLongText = (segment: Segment, at: number, text: unknown, field: string): void => {
  if (typeof text !== "string") invalid(field, "a string", text)
  const length = text.length <= MAX_AHEAD ? writeAhead(segment, text) : -1
  if (length < 0) return writeMeasured(segment, at, text, field)
  segment.message.builder!.allocate(segment, at, (length + 8) & ~7, LIST, ((length + 1) << 3) | BYTES)
}

/**
 * Writes the rest of a short text, of which `from` ASCII characters have been written, and its padding. Gives its whole
 * length in bytes. For a lone surrogate it leaves zeros, and gives -1.
 */
const writeUtf8 = (data: DataView, start: number, text: string, from: number): number => {
  let at = start + from
  for (let index = from; index < text.length; index++) {
    const code = text.codePointAt(index)!
    if (code < 0x80) {
      data.setUint8(at++, code)
      continue
    }
    if (code < 0x800) {
      data.setUint8(at++, 0xc0 | (code >> 6))
    } else if (code < 0x10000) {
      if (code >= 0xd800 && code < 0xe000) {
        while (at > start) data.setUint8(--at, 0)
        return -1
      }
      data.setUint8(at++, 0xe0 | (code >> 12))
      data.setUint8(at++, 0x80 | ((code >> 6) & 0x3f))
    } else {
      data.setUint8(at++, 0xf0 | (code >> 18))
      data.setUint8(at++, 0x80 | ((code >> 12) & 0x3f))
      data.setUint8(at++, 0x80 | ((code >> 6) & 0x3f))
      index++
    }
    data.setUint8(at++, 0x80 | (code & 0x3f))
  }
  const length = at - start
  do data.setUint8(at++, 0)
  while ((at - start) % 8 !== 0)
  return length
}

/** Writes a Text, and sets the pointer at `at` to it. */
export const writeText = (segment: Segment, at: number, text: unknown, field: string): void => {
  const { data, end: start } = segment
  if (typeof text !== "string" || text.length > SHORT_TEXT || start + text.length * 3 + 8 > segment.limit) {
    return writeLongText(segment, at, text, field)
  }
  let { length } = text
  data.setFloat64(start + (length & ~7), 0, true)
  let index = 0
  for (; index + 4 <= length; index += 4) {
    const a = text.charCodeAt(index)
    const b = text.charCodeAt(index + 1)
    const c = text.charCodeAt(index + 2)
    const d = text.charCodeAt(index + 3)
    if ((a | b | c | d) >= 0x80) break
    data.setInt32(start + index, a | (b << 8) | (c << 16) | (d << 24), true)
  }
  for (; index < length; index++) {
    const code = text.charCodeAt(index)
    if (code >= 0x80) break
    data.setUint8(start + index, code)
  }
  if (index < length) length = writeUtf8(data, start, text, index)
  if (length < 0) return writeMeasured(segment, at, text, field)
  segment.end = start + ((length + 8) & ~7)
  data.setInt32(at, (((start - at - 8) / 8) << 2) | LIST, true)
  data.setInt32(at + 4, ((length + 1) << 3) | BYTES, true)
}

export const textCodec = (field: string): PointerCodec => ({
  read: textAt,
  value: textAt,
  write: (segment, at, text) => writeText(segment, at, text, field),
  init: undefined,
})
