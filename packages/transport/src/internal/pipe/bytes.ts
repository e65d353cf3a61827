import { native } from "#native"

export const noBytes = new Uint8Array(0)

/** Below this, a loop is quicker than making a subarray. */
const SHORT = 48
/** The same for a loop over words. */
const SHORT_IN_WORDS = 160

/** Memory that many small frames pass through has a view of its words too, which `copyBytes` uses. */
type Bytes = Uint8Array & { readonly words?: Int32Array }

export const withWords = <A extends Uint8Array>(bytes: A): A & { readonly words: Int32Array } =>
  Object.assign(bytes, { words: new Int32Array(bytes.buffer, bytes.byteOffset, bytes.length >>> 2) })

export const copyBytes = (to: Bytes, at: number, from: Bytes, start: number, end: number): void => {
  const source = end - start <= SHORT_IN_WORDS && ((at | start) & 3) === 0 ? from.words : undefined
  const target = source && to.words
  if (target !== undefined) {
    for (let index = start >> 2, into = at >> 2; index < end >> 2; index++) target[into++] = source![index]!
    for (let index = end & ~3; index < end; index++) to[at + index - start] = from[index]!
  } else if (start === 0 && end === from.length) to.set(from, at)
  else if (end - start > SHORT) to.set(new Uint8Array(from.buffer, from.byteOffset + start, end - start), at)
  else for (let index = start; index < end; index++) to[at++] = from[index]!
}

/** Not `slice`, which on a Buffer makes a view. */
export const copyOf = (from: Uint8Array, start: number, end: number): Uint8Array<ArrayBuffer> => {
  const copy = new Uint8Array(end - start)
  copyBytes(copy, 0, from, start, end)
  return copy
}

export const copyParts = (to: Uint8Array, at: number, parts: ReadonlyArray<Uint8Array>): void => {
  for (const part of parts) {
    // An array whose buffer was detached is empty, and `set` would throw.
    if (part.length > 0) to.set(part, at)
    at += part.length
  }
}

export const joined = (parts: ReadonlyArray<Uint8Array>, length: number): Uint8Array => {
  const whole = new Uint8Array(length)
  copyParts(whole, 0, parts)
  return whole
}

export { isBytes } from "#core/internal"

/** Owned descriptors that travel with one frame. Never empty. */
export type Descriptors = ReadonlyArray<number>

export const closeDescriptors = (descriptors: Descriptors | undefined): void => {
  for (const fd of descriptors ?? []) if (fd >= 0) native.close(fd)
}
