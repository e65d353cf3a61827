// From a message type to its description.
import { UnsupportedSchema } from "../../CapnpError.ts"
import * as Descriptor from "../descriptor.ts"
import type { Any } from "../model.ts"
import { isType, rootOf, structOf } from "../type.ts"
import { type Description, type Field, limits, type Shape, type Struct, type TypeRef } from "./Description.ts"

const indexIn = <A>(indexes: Map<A, number>, key: A): number => {
  if (!indexes.has(key)) indexes.set(key, indexes.size)
  return indexes.get(key)!
}

const defaultOf = ({ default: value }: Descriptor.Slot): string | undefined => {
  if (Object.is(value, -0)) return "-0"
  return [undefined, 0, 0n, false, ""].includes(value) ? undefined : String(value)
}

const constantOf = (value: unknown): TypeRef => {
  if (value === null || value === undefined) return "Void"
  const isJson = typeof value === "boolean" || Number.isFinite(value)
  return { constant: isJson ? (value as boolean | number) : `${value as string | bigint}` }
}

const make = (root: Any): Description => {
  const descriptors = new Map<Descriptor.StructDescriptor, number>()
  const enums = new Map<ReadonlyArray<string>, number>()
  const refuse = (detail: string): never => {
    throw new UnsupportedSchema({ field: root.name, detail: `it is too large to describe, with ${detail}` })
  }

  const typeOf = (type: Descriptor.FieldType, depth: number): TypeRef => {
    if (depth > limits.nesting) refuse(`lists nested more than ${limits.nesting} deep`)
    if (typeof type === "string") return type
    if (typeof type === "function") return typeOf(type(), depth)
    if (isType(type)) return { struct: indexIn(descriptors, structOf(type).descriptor) }
    if ("constant" in type) return constantOf(type.constant)
    if ("enum" in type) return { enum: indexIn(enums, type.enum) }
    if ("list" in type) return { list: typeOf(type.list, depth + 1) }
    const stored = typeOf(type.stored, depth + 1)
    return type.meaning === undefined ? stored : { meaning: type.meaning, stored }
  }

  const fieldOf = (field: Descriptor.Field): Field => {
    const { name, tag } = field
    if (Descriptor.isGroup(field)) return { name, tag, ...shapeOf(field) }
    const absent = field.absent ?? (field.optionalKey === true ? "undefined" : undefined)
    return { name, tag, type: typeOf(field.type, 0), offset: field.offset, default: defaultOf(field), absent }
  }

  const shapeOf = ({ fields, tagOffset }: Descriptor.Shape): Shape => ({ fields: fields.map(fieldOf), tagOffset })

  typeOf(root, 0)
  const structs: Array<Struct> = []
  // It grows meanwhile, and without end for a generic struct that holds itself with other parameters.
  for (const descriptor of descriptors.keys()) {
    if (structs.length === limits.structs) refuse(`more than ${limits.structs} structs`)
    structs.push({ ...shapeOf(descriptor), transparent: descriptor.transparent })
  }
  return {
    version: 1,
    name: root.name,
    fromSchema: rootOf(root).print !== undefined,
    structs,
    enums: [...enums.keys()],
  }
}

const known = new WeakMap<Any, Description>()

/** Throws `UnsupportedSchema` for an adapted class, and for a type past the `limits`. */
export const describe = (type: Any): Description => {
  if (!known.has(type)) known.set(type, make(type))
  return known.get(type)!
}
