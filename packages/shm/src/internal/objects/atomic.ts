import { quote } from "#core/internal"
import type { Atomic } from "../../Layout.ts"
import { Place, type Reference } from "./Codec.ts"
import { isNumeric } from "./scalars.ts"
import type { StructCodec } from "./struct.ts"

type Update = "store" | "add" | "sub" | "and" | "or" | "xor" | "exchange"

export const atomic = (struct: Reference, name: string): Atomic<number> => {
  const { at, codec, within } = (struct as Reference<StructCodec>)[Place]
  const field = codec.fields?.get(name)
  if (field === undefined || !isNumeric(field.codec) || !field.codec.integer) {
    throw within.space.misuse(`${quote(name)} is not an integer field`)
  }
  const type = field.codec
  const address = at + field.offset
  const cell = new type.array(within.live.locate(address, type.size).buffer, address >>> 0, 1) as Int32Array
  const operand = (value: number): number => {
    within.live.locateToWrite(address, type.size)
    return type.check(within.space, value) as number
  }
  const update = (operation: Update) => (value: number) => Atomics[operation](cell, 0, operand(value))
  return {
    load: () => {
      within.live.locate(address, type.size)
      return Atomics.load(cell, 0)
    },
    store: update("store"),
    add: update("add"),
    sub: update("sub"),
    and: update("and"),
    or: update("or"),
    xor: update("xor"),
    exchange: update("exchange"),
    compareExchange: (expected, value) => Atomics.compareExchange(cell, 0, operand(expected), operand(value)),
  }
}
