// From the encoded side of an Effect Schema to struct descriptors.
import * as Result from "effect/Result"
import * as Schema from "effect/Schema"
import * as AST from "effect/SchemaAST"
import { InvalidValue, UnsupportedSchema } from "../CapnpError.ts"
import type { FieldType, NumericName, Slot, StructDescriptor } from "./descriptor.ts"
import { isPointerType, layOutStruct, layOutUnion } from "./layout.ts"
import type { Any } from "./model.ts"
import { printFile } from "./print.ts"
import { isNumeric } from "./scalars.ts"
import { numericKey, ordinalKey } from "./sized.ts"
import { originOf, structRoot } from "./StructCodec.ts"
import { makeType, rootOf } from "./type.ts"

function unsupported(field: string, detail: string): never {
  throw new UnsupportedSchema({ field, detail })
}

/** One alternative of a union, or a whole Schema that is no union. */
interface Case {
  readonly ast: AST.AST
  readonly ordinal: number | undefined
  readonly identifier: string | undefined
}

/** A field before it has a place. */
interface Draft {
  readonly slot: Omit<Slot, "offset">
  readonly ordinal: number | undefined
}

const ordinalOf = (ast: AST.AST): number | undefined => ast.context?.annotations?.[ordinalKey] as number | undefined

const filtersOf = (checks: ReadonlyArray<AST.Check<never>> = []): Array<AST.Filter<never>> =>
  checks.flatMap((check) => (check._tag === "Filter" ? [check] : filtersOf(check.checks)))

const representationOf = (annotations: Schema.Annotations.Annotations | undefined): unknown =>
  (annotations?.representation as { id?: unknown } | undefined)?.id

const isBytes = (ast: AST.AST): boolean => representationOf(ast.annotations) === "effect/schema/Uint8Array"

const tagOf = (ast: AST.AST): string | undefined => {
  const type = ast._tag === "Objects" ? ast.propertySignatures.find(({ name }) => name === "_tag")?.type : undefined
  return type?._tag === "Literal" && typeof type.literal === "string" && !AST.isOptional(type)
    ? type.literal
    : undefined
}

/** The name of the member of a union that holds this Schema's values: see `caseOf`. */
const caseName = (ast: AST.AST, path: string): string => {
  switch (ast._tag) {
    case "Null":
      return "$null"
    case "Undefined":
    case "Void":
      return "$undefined"
    case "String":
    case "TemplateLiteral":
      return "$string"
    case "Number":
    case "Boolean":
    case "BigInt":
      return `$${ast._tag.toLowerCase()}`
    case "Literal":
      return `$${typeof ast.literal}`
    case "Arrays":
      return "$array"
    case "Objects":
      if (tagOf(ast)?.startsWith("$")) unsupported(path, 'a _tag cannot start with "$"')
      return tagOf(ast) ?? "$object"
    case "Declaration":
      if (isBytes(ast)) return "$bytes"
      if (isNumeric(ast.annotations?.[numericKey])) return "$array"
      return unsupported(path, "it has no encoding as plain data. Use a Schema that has, such as DateFromMillis")
    default:
      return unsupported(path, `Schema.${ast._tag} has no counterpart`)
  }
}

const numberType = (ast: AST.AST): FieldType => {
  const named = ast.annotations?.[numericKey] as NumericName | undefined
  if (named !== undefined) return named
  if (ast._tag === "BigInt") return "Int64"
  // Other checks do not count, so that tightening one never moves a field.
  const expected = ast.checks?.map((check) => check.annotations?.expected) ?? []
  if (expected.includes("a 32-bit integer")) return "Int32"
  if (expected.includes("a 32-bit unsigned integer")) return "UInt32"
  const isInt = filtersOf(ast.checks).some((check) => representationOf(check.annotations) === "effect/schema/isInt")
  return isInt ? "SafeInt" : "Float64"
}

const inOrder = (drafts: ReadonlyArray<Draft>, path: string): Array<Draft["slot"]> => {
  if (drafts.every(({ ordinal }) => ordinal === undefined)) return drafts.map(({ slot }) => slot)
  const ordered: Array<Draft["slot"]> = []
  for (const { slot, ordinal } of drafts) {
    const field = `${path}.${slot.name}`
    if (ordinal === undefined) unsupported(field, "pin the ordinals of all its siblings and of it, or of none")
    if (!Number.isInteger(ordinal) || ordinal < 0 || ordinal >= drafts.length || ordered[ordinal] !== undefined) {
      unsupported(field, `ordinals must run from 0 with no gap or repeat, but it has ${ordinal}. Keep retired fields`)
    }
    ordered[ordinal] = slot
  }
  return ordered
}

const describe = (name: string, slots: ReadonlyArray<Draft["slot"]>, union: boolean): StructDescriptor => {
  const { offsets, ...sizes } = (union ? layOutUnion : layOutStruct)(slots.map(({ type }) => type))
  if (slots.length > 0xffff) unsupported(name, "a struct has at most 65,535 fields")
  const fields = slots.map((slot, index) => ({ ...slot, offset: offsets[index]!, ...(union ? { tag: index } : {}) }))
  return { name, ...sizes, fields }
}

class Mapper {
  /** Whether a Value has to be encoded before it is written. */
  transforms = false
  private readonly known = new Map<string, Any | undefined>()
  private readonly ids = new Map<AST.AST, number>()
  private depth = 0

  casesOf(ast: AST.AST, outer?: Omit<Case, "ast">): Array<Case> {
    const own = {
      ordinal: outer?.ordinal ?? ordinalOf(ast),
      identifier: outer?.identifier ?? AST.resolveIdentifier(ast),
    }
    if (ast.encoding !== undefined) {
      // An instance of a Schema.Class can be written as it is.
      const isClass =
        ast._tag === "Declaration" && ast.encoding.length === 1 && ast.typeParameters[0] === ast.encoding[0].to
      if (!isClass) this.transforms = true
      return this.casesOf(ast.encoding.at(-1)!.to, own)
    }
    if (ast._tag === "Suspend") return this.casesOf(ast.thunk(), own)
    if (ast._tag === "Union") return ast.types.flatMap((member) => this.casesOf(member))
    if (ast._tag === "Enum") return ast.enums.flatMap(([, value]) => this.casesOf(new AST.Literal(value)))
    return ast._tag === "Never" ? [] : [{ ast, ...own }]
  }

  /** A struct type that is made once, however often and however recursively these cases occur. */
  private struct(kind: string, cases: ReadonlyArray<Case>, path: string, make: () => StructDescriptor): FieldType {
    for (const { ast } of cases) if (!this.ids.has(ast)) this.ids.set(ast, this.ids.size)
    const key = `${kind} ${cases.map(({ ast }) => this.ids.get(ast)).join()}`
    if (!this.known.has(key)) {
      if (++this.depth > 200) unsupported(path.slice(0, 200), "Schema.suspend must return the same Schema each time")
      this.known.set(key, undefined)
      const descriptor = make()
      this.known.set(
        key,
        makeType<Any>(descriptor.name, structRoot(descriptor), () => Schema.Unknown),
      )
      this.depth--
    }
    return () => this.known.get(key)!
  }

  union(cases: ReadonlyArray<Case>, path: string, name = path): FieldType {
    return this.struct("union", cases, path, () => {
      const groups = new Map<string, Array<Case>>()
      for (const each of cases) {
        const key = caseName(each.ast, path)
        groups.set(key, [...(groups.get(key) ?? []), each])
      }
      // Undefined and null come first, so that a field that an older schema lacks reads as one of them.
      const rank = (key: string): number => (key === "$undefined" ? 0 : key === "$null" ? 1 : 2)
      const drafts = [...groups]
        .toSorted(([a], [b]) => rank(a) - rank(b))
        .map(([key, members]) => ({
          slot: { name: key, type: this.single(members, key.startsWith("$") ? `${path}.${key.slice(1)}` : key) },
          ordinal: members[0]!.ordinal,
        }))
      const pinned = drafts.filter(({ slot }) => rank(slot.name) === 2)
      const slots = [
        ...drafts.filter((draft) => !pinned.includes(draft)).map(({ slot }) => slot),
        ...inOrder(pinned, path),
      ]
      return { ...describe(name, slots, true), transparent: true }
    })
  }

  /** Even one tagged struct is a union, so that others can join it later. */
  private typeOf(cases: ReadonlyArray<Case>, path: string): FieldType {
    if (cases.length === 0) unsupported(path, "it has no values")
    const names = new Set(cases.map(({ ast }) => caseName(ast, path)))
    return names.size > 1 || tagOf(cases[0]!.ast) !== undefined ? this.union(cases, path) : this.single(cases, path)
  }

  /** The type of cases that share a `caseName`. */
  private single(cases: ReadonlyArray<Case>, path: string): FieldType {
    const { ast } = cases[0]!
    const literals = cases.flatMap((each) => (each.ast._tag === "Literal" ? [each.ast.literal] : []))
    switch (caseName(ast, path)) {
      case "$null":
        return { constant: null }
      case "$undefined":
        return { constant: undefined }
      case "$boolean":
        return "Bool"
      case "$bytes":
        return "Data"
      case "$string":
        return literals.length === cases.length ? { enum: [...new Set(literals as Array<string>)] } : "Text"
      case "$number":
        return cases.length === 1 && literals.length === 0 ? numberType(ast) : "Float64"
      case "$bigint":
        return cases.length === 1 && literals.length === 0 ? numberType(ast) : "Int64"
    }
    if (cases.some((other) => other.ast !== ast)) {
      unsupported(path, "the structs of a union need different _tag literals, and it can hold only one kind of array")
    }
    if (ast._tag === "Objects")
      return this.struct("struct", [cases[0]!], path, () => this.objects(ast, cases[0]!.identifier ?? path))
    if (ast._tag !== "Arrays") return { list: ast.annotations?.[numericKey] as NumericName }
    if (ast.elements.length > 0 && !(ast.elements.length === 1 && ast.elements[0] === ast.rest[0])) {
      unsupported(path, "a tuple has no counterpart. Use a Struct")
    }
    if (ast.rest.length !== 1) unsupported(path, "a tuple has no counterpart. Use a Struct")
    if (++this.depth > 200) unsupported(path.slice(0, 200), "an array can only contain itself by way of a Struct")
    const element = this.typeOf(this.casesOf(ast.rest[0]!), `${path}.item`)
    this.depth--
    // No typed array shows an Int64 as a number, and a Float64 holds every safe integer.
    return { list: element === "SafeInt" ? "Float64" : element, plain: true }
  }

  private objects(ast: AST.Objects, path: string): StructDescriptor {
    if (ast.indexSignatures.length > 0) unsupported(path, "a Record has no counterpart. Use an Array of entries")
    const tag = tagOf(ast)
    const drafts = ast.propertySignatures
      .filter(({ name }) => tag === undefined || name !== "_tag")
      .map(({ name, type }) =>
        typeof name === "symbol" || name === "__proto__"
          ? unsupported(`${path}.${String(name)}`, "a field cannot have this name")
          : this.field(String(name), type, `${path}.${name}`),
      )
    const descriptor = describe(path, inOrder(drafts, path), false)
    return tag === undefined
      ? descriptor
      : { ...descriptor, fields: [{ name: "_tag", type: { constant: tag }, offset: 0 }, ...descriptor.fields] }
  }

  private field(name: string, ast: AST.AST, path: string): Draft {
    const all = this.casesOf(ast)
    const is = (wanted: string) => (each: Case) => caseName(each.ast, path) === wanted
    const present = all.filter((each) => !is("$undefined")(each) && !is("$null")(each))
    const optionalKey = AST.isOptional(ast.encoding?.at(-1)?.to ?? ast)
    const mayBeUndefined = optionalKey || all.some(is("$undefined"))
    const mayBeNull = all.some(is("$null"))
    // Schema.optional wraps the Schema that carries the ordinal.
    const inner = ast._tag === "Union" && optionalKey ? ast.types[0]! : ast
    const ordinal = ordinalOf(ast) ?? ordinalOf(inner)
    if (present.length === 0 || (mayBeUndefined && mayBeNull)) {
      const cases = optionalKey ? [...this.casesOf(AST.undefined), ...all] : all
      return { slot: { name, type: this.typeOf(cases, path), optionalKey, required: !mayBeUndefined }, ordinal }
    }
    const type = this.typeOf(present, path)
    if (!mayBeUndefined && !mayBeNull) return { slot: { name, type, required: true }, ordinal }
    const box = (): StructDescriptor => ({ ...describe(path, [{ name: "value", type }], false), transparent: true })
    const pointer = isPointerType(type) ? type : this.struct(`box ${path}`, present, path, box)
    return {
      slot: { name, type: pointer, absent: mayBeNull ? "null" : "undefined", optionalKey, required: mayBeNull },
      ordinal,
    }
  }

  root(ast: AST.AST, name: string): Any {
    const cases = this.casesOf(ast).map((each) =>
      tagOf(each.ast) === undefined ? { ...each, identifier: name } : each,
    )
    const tagged = cases.every((each) => tagOf(each.ast) !== undefined)
    if (cases.length === 0 || !(tagged || (cases.length === 1 && cases[0]!.ast._tag === "Objects"))) {
      for (const each of cases) caseName(each.ast, name)
      unsupported(name, "a message must be a Struct, or a union of structs that each have a _tag")
    }
    return (this.typeOf(cases, name) as () => Any)()
  }
}

export const fromSchema = <T extends Any>(
  schema: Schema.Codec<unknown, unknown>,
  options: { readonly name?: string | undefined; readonly id?: bigint | undefined } = {},
): T => {
  const name = options.name ?? AST.resolveIdentifier(schema.ast) ?? "Message"
  const mapper = new Mapper()
  const mapped = mapper.root(schema.ast, name)
  const root = rootOf(mapped)
  const checked =
    (convert: (input: unknown) => Result.Result<unknown, Schema.SchemaError>) =>
    (input: unknown): unknown =>
      Result.getOrThrowWith(convert(input), (error) => new InvalidValue({ field: name, detail: error.message }))
  const encode = checked(Schema.encodeUnknownResult(schema))
  const { write } = root.codec
  return makeType<T>(
    name,
    {
      ...root,
      codec: mapper.transforms
        ? { ...root.codec, write: (segment, at, init) => write(segment, at, originOf(init) ? init : encode(init)) }
        : root.codec,
      refine: checked(Schema.decodeUnknownResult(schema)),
      print: () => printFile(mapped, options.id),
    },
    () => schema,
  )
}
