// Short ASCII text, for which JavaScript is several times faster than a call into Node. A Text starts on a word and is
// padded to whole words, so these functions may touch all of its last word.

const { fromCharCode } = String

const topBits = 0x80808080 | 0

/** Undefined if it is not ASCII. `length` is from 1 to 16. Only a call with a fixed number of arguments is fast. */
export const readShortAscii = (data: DataView, start: number, length: number): string | undefined => {
  const first = data.getInt32(start, true)
  const second = data.getInt32(start + 4, true)
  const third = length > 8 ? data.getInt32(start + 8, true) : 0
  const fourth = length > 8 ? data.getInt32(start + 12, true) : 0
  if (((first | second | third | fourth) & topBits) !== 0) return undefined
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

export const isAscii = (data: DataView, start: number, length: number): boolean => {
  let seen = 0
  for (let offset = 0; offset < length; offset += 4) seen |= data.getInt32(start + offset, true)
  return (seen & topBits) === 0
}

/** Writes `text` and its padding, `bytes` in all. If it is not ASCII, they are left zero and the result is false. */
export const writeAscii = (data: DataView, start: number, bytes: number, text: string): boolean => {
  data.setFloat64(start + bytes - 8, 0, true)
  let seen = 0
  for (let index = 0; index < text.length; index++) {
    const code = text.charCodeAt(index)
    seen |= code
    data.setUint8(start + index, code)
  }
  if (seen < 0x80) return true
  for (let offset = 0; offset < bytes; offset += 8) data.setFloat64(start + offset, 0, true)
  return false
}
