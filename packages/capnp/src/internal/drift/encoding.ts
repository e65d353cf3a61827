// A description as bytes: JSON, deflated. They come from a peer, so all that later code relies on is checked here.
import { isUtf8 } from "node:buffer"
import { MalformedMessage, UnsupportedSchema } from "../../CapnpError.ts"
import { ReaderMark } from "../codecs/contents.ts"
import type { Any } from "../model.ts"
import { isNumeric } from "../codecs/scalars.ts"
import { describe } from "./describe.ts"
import { type Description, type Field, isGroup, limits, type Shape, type Struct, type TypeRef } from "./Description.ts"

const encode = (type: Any): Uint8Array | undefined => {
  try {
    const { deflateRawSync } = process.getBuiltinModule("node:zlib")
    const json = Buffer.from(JSON.stringify(describe(type)))
    return json.length <= limits.jsonBytes ? new Uint8Array(deflateRawSync(json, { level: 9 })) : undefined
  } catch (error) {
    if (error instanceof UnsupportedSchema) return undefined
    throw error
  }
}

const encoded = new WeakMap<Any, Uint8Array | undefined>()

/** Undefined if the type has no description. The result is shared: do not write to it. */
export const encodeDescription = (type: Any): Uint8Array | undefined => {
  if (!encoded.has(type)) encoded.set(type, encode(type))
  return encoded.get(type)
}

function refuse(fault: string): never {
  throw new MalformedMessage({ detail: `the description of its type has ${fault}`, remedy: "The peer is at fault" })
}

type Json = Readonly<Record<string, unknown>>

const object = (json: unknown): Json =>
  typeof json === "object" && json !== null && !Array.isArray(json)
    ? (json as Json)
    : refuse("no object where one belongs")

const array = (json: unknown, most: number): ReadonlyArray<unknown> =>
  Array.isArray(json) && json.length <= most ? json : refuse("a list that is missing or too long")

const text = (json: unknown): string => (typeof json === "string" ? json : refuse("no text where some belongs"))

const index = (json: unknown, count: number): number =>
  typeof json === "number" && Number.isInteger(json) && json >= 0 && json < count
    ? json
    : refuse("a number out of range")

const optional = <A>(json: unknown, check: (json: unknown) => A): A | undefined =>
  json === undefined ? undefined : check(json)

const MAX_MEMBERS = 2 ** 16
/** In bits, the size of the largest data section. */
const MAX_OFFSET = 2 ** 22

const primitives: ReadonlyArray<unknown> = ["Void", "Bool", "SafeInt", "Text", "Data", "AnyPointer"]
const reservedNames = ["__proto__", ReaderMark]

const check = (root: Json): Description => {
  const structs = array(root.structs, limits.structs)
  const enums = array(root.enums, Infinity).map((names) => array(names, MAX_MEMBERS).map(text))
  if (structs.length === 0) refuse("no struct")

  const typeOf = (json: unknown, depth: number): TypeRef => {
    if (depth > limits.nesting) refuse("lists nested too deeply")
    if (isNumeric(json) || primitives.includes(json)) return json as TypeRef
    const type = object(json)
    if ("struct" in type) return { struct: index(type.struct, structs.length) }
    if ("enum" in type) return { enum: index(type.enum, enums.length) }
    if ("list" in type) return { list: typeOf(type.list, depth + 1) }
    if ("stored" in type) return { meaning: text(type.meaning), stored: typeOf(type.stored, depth + 1) }
    const { constant } = type
    return { constant: typeof constant === "number" || typeof constant === "boolean" ? constant : text(constant) }
  }

  const fieldOf = (json: unknown, depth: number): Field => {
    const field = object(json)
    const name = text(field.name)
    const tag = optional(field.tag, (tag) => index(tag, MAX_MEMBERS))
    if (reservedNames.includes(name)) refuse(`a field named ${name}`)
    if ("fields" in field) return { name, tag, ...shapeOf(field, depth + 1) }
    return {
      name,
      tag,
      type: typeOf(field.type, 0),
      offset: index(field.offset, MAX_OFFSET),
      default: optional(field.default, text),
      absent: optional(field.absent, (absent) => (absent === "null" ? absent : "undefined")),
    }
  }

  const shapeOf = (shape: Json, depth: number): Shape => {
    if (depth > limits.nesting) refuse("groups nested too deeply")
    const fields = array(shape.fields, MAX_MEMBERS).map((field) => fieldOf(field, depth))
    const tagOffset = optional(shape.tagOffset, (offset) => index(offset, MAX_OFFSET))
    const tags = fields.flatMap(({ tag }) => tag ?? []).toSorted((a, b) => a - b)
    if (tags.length > 0 !== (tagOffset !== undefined)) refuse("a union that lacks its members or its discriminant")
    if (tags.some((tag, position) => tag !== position)) refuse("a union whose members have a gap or a repeat")
    return { fields, tagOffset }
  }

  const structOf = (json: unknown): Struct => {
    const shape = shapeOf(object(json), 0)
    if (object(json).transparent !== true) return shape
    const { fields, tagOffset } = shape
    const isOneValue = tagOffset === undefined ? fields.length === 1 : fields.every(({ tag }) => tag !== undefined)
    if (!isOneValue || fields.some(isGroup)) refuse("a transparent struct of more than one value")
    return { ...shape, transparent: true }
  }

  return {
    version: 1,
    name: text(root.name),
    fromSchema: root.fromSchema === true,
    structs: structs.map(structOf),
    enums,
  }
}

const parse = (bytes: Uint8Array): unknown => {
  try {
    const json = process.getBuiltinModule("node:zlib").inflateRawSync(bytes, { maxOutputLength: limits.jsonBytes })
    return isUtf8(json) ? JSON.parse(json.toString()) : undefined
  } catch {
    return refuse(`bytes that are not deflated JSON of at most ${limits.jsonBytes} bytes`)
  }
}

/** Undefined for a later version. Throws `MalformedMessage`. */
export const decodeDescription = (bytes: Uint8Array): Description | undefined => {
  const root = object(parse(bytes))
  return index(root.version, Infinity) === 1 ? check(root) : undefined
}
