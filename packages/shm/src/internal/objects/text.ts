import { constants } from "node:buffer"
import { type Codec, flat, mismatch, spend } from "./Codec.ts"
import type { Ordered } from "./scalars.ts"
import type { Space } from "./Space.ts"

const textOf = (space: Space, input: unknown): string => {
  if (typeof input === "string") return input
  throw mismatch(space, "a string", input)
}

const bytesAt = (space: Space, address: number, length: number): Buffer =>
  space.locate(address, length).bytes.subarray(address >>> 0, (address >>> 0) + length)

/** `char[size]`: UTF-8, padded with NULs. */
export const chars = (size: number): Codec => {
  const get = (space: Space, at: number): string => {
    const bytes = bytesAt(space, at, size)
    const end = bytes.indexOf(0)
    return bytes.toString("utf8", 0, end < 0 ? size : end)
  }
  const set = (space: Space, at: number, input: unknown = ""): void => {
    const text = textOf(space, input)
    if (Buffer.byteLength(text) > size || text.includes("\0")) {
      throw mismatch(space, `a string of at most ${size} bytes, with no NUL`, text)
    }
    space.zero(at, size)
    bytesAt(space, at, size).write(text)
  }
  return { ...flat, size, align: 1, refers: false, get, copy: get, set }
}

// Boost.Container's string. Bit 0 is set in a short one, whose characters follow its first byte.
const SIZE = 24
const MAX_SHORT = 22
const STORAGE = 8
const POINTER = 16

const isShort = (space: Space, at: number): boolean => (space.locate(at, SIZE).bytes[at >>> 0]! & 1) === 1

const contents = (space: Space, at: number): Buffer => {
  const first = space.locate(at, SIZE).bytes[at >>> 0]!
  const short = (first & 1) === 1
  const length = short ? first >> 1 : Math.floor(space.readCount(at) / 2)
  if (length > (short ? MAX_SHORT : constants.MAX_STRING_LENGTH)) throw space.invalid(`a string has ${length} bytes`)
  return bytesAt(space, short ? at + 1 : space.follow(at + POINTER, length, 1), length)
}

export const string: Ordered = {
  size: SIZE,
  align: 8,
  owns: true,
  refers: false,
  get: (space, at) => contents(space, at).toString(),
  copy: (space, at, budget) => {
    const bytes = contents(space, at)
    if (bytes.length > MAX_SHORT) spend(space, budget, bytes.length)
    return bytes.toString()
  },
  set: (space, at, input = "") => {
    const text = textOf(space, input)
    const length = Buffer.byteLength(text)
    const { bytes } = space.locateToWrite(at, SIZE)
    const storage = length > MAX_SHORT ? space.allocate(length + 1, false) : at + 1
    string.clear(space, at)
    const target = bytesAt(space, storage, length + 1)
    target[target.write(text)] = 0
    if (length <= MAX_SHORT) return void (bytes[at >>> 0] = length * 2 + 1)
    space.writePointer(at + POINTER, storage)
    space.writeCount(at + STORAGE, length + 1)
    space.writeCount(at, length * 2)
  },
  init: (space, at) => space.writeCount(at, 1),
  clear: (space, at) => {
    const storage = isShort(space, at) ? undefined : space.follow(at + POINTER, 1, 1)
    string.init(space, at)
    if (storage !== undefined) space.free(storage)
  },
  moved: (space, from, to) => {
    if (!isShort(space, from)) space.writePointer(to + POINTER, space.readPointer(from + POINTER))
  },
  comparing: (space, input) => {
    const key = Buffer.from(textOf(space, input))
    return (at) => key.compare(contents(space, at))
  },
}
