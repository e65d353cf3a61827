// Cap'n Proto types whose layout is given field by field.
import { type Capnp, CapnpRuntime } from "#capnp"
import type { FieldType } from "#capnp/internal"

export type Fields = Readonly<Record<string, readonly [type: FieldType, offset: number]>>

export const struct = (name: string, dataWords: number, pointers: number, fields: Fields = {}): Capnp.Any =>
  CapnpRuntime.structV1({
    name,
    dataWords,
    pointers,
    fields: Object.entries(fields).map(([field, [type, offset]]) => ({ name: field, type, offset })),
  })

/** A root that is only a union of structs, which are in the order of their tags. */
export const union = <Body>(name: string, members: Readonly<Record<string, Capnp.Any>>): Capnp.Struct<Body> =>
  CapnpRuntime.structV1({
    name,
    dataWords: 1,
    pointers: 1,
    tagOffset: 0,
    fields: Object.entries(members).map(([member, type], tag) => ({ name: member, type, tag, offset: 0 })),
  })
