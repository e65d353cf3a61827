// The members of the Cap'n Proto union that a Schema's alternatives become, and which of them holds a value.
import * as Exit from "effect/Exit"
import * as Schema from "effect/Schema"
import * as AST from "effect/SchemaAST"
import * as SchemaParser from "effect/SchemaParser"
import { caseOf } from "../descriptor.ts"
import { lastOf } from "./ast.ts"
import { type Case, casesOf, isList, isStruct, primitiveNameOf, tagOf, typedArrayOf } from "./cases.ts"
import { copyingReaders } from "./standIns.ts"

export interface Member {
  readonly name: string
  readonly cases: ReadonlyArray<Case>
  /** For a struct, the field that holds the literals which tell it from the others. */
  readonly key: string | undefined
}

/** The values that a required field can have, if they are all literals. */
export const literalsAt = (ast: AST.AST, key: PropertyKey): ReadonlyArray<AST.LiteralValue> => {
  const type = ast._tag === "Objects" ? ast.propertySignatures.find(({ name }) => name === key)?.type : undefined
  if (type === undefined || AST.isOptional(lastOf(type))) return []
  const cases = casesOf(type)
  const literals = cases.flatMap(({ ast }) => (ast._tag === "Literal" ? [ast.literal] : []))
  return literals.length === cases.length ? [...new Set(literals)] : []
}

/** The first field in which no two of these structs can have the same literal. */
export const keyOf = (structs: ReadonlyArray<AST.Objects>): string | undefined => {
  const names = structs[0]?.propertySignatures.flatMap(({ name }) => (typeof name === "string" ? [name] : [])) ?? []
  return names.find((name) => {
    const literals = structs.map((struct) => literalsAt(struct, name))
    return literals.every(({ length }) => length > 0) && new Set(literals.flat()).size === literals.flat().length
  })
}

const nameOf = (ast: AST.AST, key: string | undefined): string => {
  if (key !== undefined) return String(literalsAt(ast, key)[0]).replace(/^\$/, "_")
  if (ast._tag === "Objects") return tagOf(ast) ?? "$object"
  return ast._tag === "Arrays" || typedArrayOf(ast) !== undefined ? "$array" : "$value"
}

export const membersOf = (cases: ReadonlyArray<Case>): Array<Member> => {
  const groups = new Map<string | AST.AST, Array<Case>>()
  for (const each of cases) {
    const identity = primitiveNameOf(each.ast) ?? each.ast
    groups.set(identity, [...(groups.get(identity) ?? []), each])
  }
  const untagged = [...groups.keys()].filter(
    (identity): identity is AST.Objects =>
      typeof identity !== "string" && isStruct(identity) && tagOf(identity) === undefined,
  )
  // One struct is the union's "$object", whatever literals it has.
  const sharedKey = untagged.length > 1 ? keyOf(untagged) : undefined
  const taken = new Set<string>()
  return [...groups].map(([identity, members]) => {
    if (typeof identity === "string") return { name: identity, cases: members, key: undefined }
    const key = untagged.includes(identity as AST.Objects) ? sharedKey : undefined
    const wanted = nameOf(identity, key)
    let name = wanted
    for (let suffix = 2; taken.has(name); suffix++) name = `${wanted}${suffix}`
    taken.add(name)
    return { name, cases: members, key }
  })
}

const astOf = ({ cases }: Member): AST.AST => cases[0]!.ast

const isPrimitive = (member: Member): boolean => primitiveNameOf(astOf(member)) !== undefined

/** Whether a value's `_tag`, or else `caseOf` it, is the name of its member. */
const isNamedByValue = (member: Member): boolean => {
  const ast = astOf(member)
  if (isList(ast) || typedArrayOf(ast) !== undefined) return member.name === "$array"
  if (!isStruct(ast)) return isPrimitive(member)
  if (member.name === tagOf(ast)) return true
  return member.name === "$object" && ast.propertySignatures.every(({ name }) => name !== "_tag")
}

export type Select = (value: unknown) => number | undefined

const byPrimitive = (members: ReadonlyArray<Member>): Select => {
  const indexes = new Map(members.flatMap((member, index) => (isPrimitive(member) ? [[member.name, index]] : [])))
  return (value) => indexes.get(caseOf(value))
}

const byKey = (members: ReadonlyArray<Member>, key: string): Select => {
  const entries = members.flatMap((member, index) =>
    literalsAt(astOf(member), key).map((literal) => [literal, index] as const),
  )
  const indexes = new Map<unknown, number>(entries)
  return (value) => indexes.get((value as Record<string, unknown> | null | undefined)?.[key])
}

const exactly: AST.ParseOptions = { onExcessProperty: "error" }

type Test = (value: unknown, options?: AST.ParseOptions) => boolean

const testOf = (member: Member): Test => {
  const encoded = member.cases.map(({ ast }) =>
    ast._tag === "Unknown" || ast._tag === "Any" ? Schema.Json.ast : AST.toEncoded(ast),
  )
  const parse = SchemaParser.decodeUnknownExit(
    Schema.make<Schema.Codec<unknown>>(copyingReaders(new AST.Union(encoded))),
  )
  return (value, options) => Exit.isSuccess(parse(value, options))
}

/** The first member that holds all of a value, so that no field is lost. Failing that, the first that accepts it. */
const byTrying = (members: ReadonlyArray<Member>): Select => {
  let tests: ReadonlyArray<Test> | undefined
  return (value) => {
    tests ??= members.map(testOf)
    const whole = tests.findIndex((test) => test(value, exactly))
    const index = whole >= 0 ? whole : tests.findIndex((test) => test(value))
    return index >= 0 ? index : undefined
  }
}

/** `members` are in the order of their ordinals. Undefined where their names are enough. */
export const selectorOf = (members: ReadonlyArray<Member>): Select | undefined => {
  if (members.every(isNamedByValue)) return undefined
  const others = members.filter((member) => !isPrimitive(member))
  const key = others[0]!.key
  const isKeyed = key !== undefined && others.every((member) => member.key === key)
  const select = isKeyed ? byKey(members, key) : byTrying(members)
  const primitive = byPrimitive(members)
  return (value) => select(value) ?? primitive(value)
}
