import type { ViewConstructor } from "#core/internal"
import { type Codec, flat, mismatch } from "./Codec.ts"
import type { Space } from "./Space.ts"

/** A type that can be a map's key. */
export interface Ordered extends Codec {
  /** Checks a key, and gives a function that is negative if the key goes before the one at an address. */
  comparing(space: Space, key: unknown): (at: number) => number
}

export interface Numeric extends Ordered {
  readonly array: ViewConstructor<ArrayBufferView>
  readonly integer: boolean
  check(space: Space, input: unknown): number | bigint
}

export const isNumeric = (codec: Codec): codec is Numeric => "array" in codec

const numeric = <A extends number | bigint>(
  array: ViewConstructor<ArrayBufferView>,
  read: (data: DataView, offset: number) => A,
  write: (data: DataView, offset: number, value: A) => void,
  zero: A,
  range?: readonly [A, A],
): Numeric => {
  const size = array.BYTES_PER_ELEMENT
  const expected = range === undefined ? "a number" : `a whole ${typeof zero} from ${range[0]} to ${range[1]}`
  const check = (space: Space, input: unknown): A => {
    const value = input as A
    if (typeof value === typeof zero) {
      if (range === undefined) return value
      if (value >= range[0] && value <= range[1] && (typeof value === "bigint" || Number.isInteger(value))) return value
    }
    throw mismatch(space, expected, input)
  }
  const get = (space: Space, at: number): A => read(space.locate(at, size).data, at >>> 0)
  return {
    ...flat,
    size,
    align: size,
    refers: false,
    array,
    integer: range !== undefined,
    check,
    get,
    copy: get,
    set: (space, at, input = zero) => write(space.locateToWrite(at, size).data, at >>> 0, check(space, input)),
    comparing: (space, input) => {
      const checked = check(space, input)
      if (Number.isNaN(checked)) throw mismatch(space, "a key that has an order", input)
      const key = array === Float32Array ? Math.fround(checked as number) : checked
      return (at) => {
        const other = get(space, at)
        return key < other ? -1 : key > other ? 1 : 0
      }
    },
  }
}

// prettier-ignore
export const numerics = {
  int8: numeric<number>(Int8Array, (d, o) => d.getInt8(o), (d, o, v) => d.setInt8(o, v), 0, [-128, 127]),
  uint8: numeric<number>(Uint8Array, (d, o) => d.getUint8(o), (d, o, v) => d.setUint8(o, v), 0, [0, 255]),
  int16: numeric<number>(Int16Array, (d, o) => d.getInt16(o, true), (d, o, v) => d.setInt16(o, v, true), 0,
    [-32768, 32767]),
  uint16: numeric<number>(Uint16Array, (d, o) => d.getUint16(o, true), (d, o, v) => d.setUint16(o, v, true), 0,
    [0, 65535]),
  int32: numeric<number>(Int32Array, (d, o) => d.getInt32(o, true), (d, o, v) => d.setInt32(o, v, true), 0,
    [-(2 ** 31), 2 ** 31 - 1]),
  uint32: numeric<number>(Uint32Array, (d, o) => d.getUint32(o, true), (d, o, v) => d.setUint32(o, v, true), 0,
    [0, 2 ** 32 - 1]),
  int64: numeric<bigint>(BigInt64Array, (d, o) => d.getBigInt64(o, true), (d, o, v) => d.setBigInt64(o, v, true), 0n,
    [-(2n ** 63n), 2n ** 63n - 1n]),
  uint64: numeric<bigint>(BigUint64Array, (d, o) => d.getBigUint64(o, true), (d, o, v) => d.setBigUint64(o, v, true),
    0n, [0n, 2n ** 64n - 1n]),
  float32: numeric<number>(Float32Array, (d, o) => d.getFloat32(o, true), (d, o, v) => d.setFloat32(o, v, true), 0),
  float64: numeric<number>(Float64Array, (d, o) => d.getFloat64(o, true), (d, o, v) => d.setFloat64(o, v, true), 0),
}

const getBoolean = (space: Space, at: number): boolean => numerics.uint8.get(space, at, undefined) !== 0

export const boolean: Codec = {
  ...flat,
  size: 1,
  align: 1,
  refers: false,
  get: getBoolean,
  copy: getBoolean,
  set: (space, at, input = false) => {
    if (typeof input !== "boolean") throw mismatch(space, "a boolean", input)
    numerics.uint8.set(space, at, Number(input))
  },
}
