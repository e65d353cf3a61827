// Finds the Schemas whose values SchemaBinary may write without some of their fields, and with no error.
import { SchemaNodes } from "#capnp/internal"
import * as AST from "effect/SchemaAST"

const { lastOf, partsOf, reaches, representationOf } = SchemaNodes

const membersOf = (ast: AST.AST): ReadonlyArray<AST.AST> => {
  const encoded = lastOf(ast)
  return encoded._tag === "Union" || encoded._tag === "Suspend" ? partsOf(encoded).flatMap(membersOf) : [encoded]
}

const isAnyJson = ({ _tag, annotations }: AST.AST): boolean =>
  _tag === "Unknown" ||
  _tag === "Any" ||
  _tag === "ObjectKeyword" ||
  representationOf(annotations)?.endsWith("Json") === true

const literalsOf = ({ propertySignatures }: AST.Objects): ReadonlyArray<readonly [PropertyKey, unknown]> =>
  propertySignatures.flatMap(({ name, type }) => {
    const encoded = lastOf(type)
    return encoded._tag === "Literal" && !AST.isOptional(encoded) ? [[name, encoded.literal] as const] : []
  })

/** Whether a value of `other` can have all the literal fields of `struct`, by which alone SchemaBinary picks a member. */
const passesFor = (other: AST.Objects, struct: AST.Objects): boolean => {
  const literals = literalsOf(struct)
  const allows = ([key, literal]: readonly [PropertyKey, unknown]): boolean => {
    const type = other.propertySignatures.find(({ name }) => name === key)?.type
    if (type === undefined) return other.indexSignatures.length > 0
    return membersOf(type).some((member) => member._tag !== "Literal" || member.literal === literal)
  }
  return literals.length > 0 && literals.every(allows)
}

/** Whether SchemaBinary could write an object without some of its fields. */
const dropsFields = (ast: AST.AST): boolean => {
  if (ast.encoding !== undefined) return false
  // To Effect, an empty Struct is any value at all.
  if (ast._tag === "Objects") return partsOf(ast).length === 0
  if (ast._tag !== "Union") return false
  const members = [...new Set(membersOf(ast))]
  const structs = members.filter((member) => member._tag === "Objects")
  return structs.some(
    (struct) => members.some(isAnyJson) || structs.some((other) => other !== struct && passesFor(other, struct)),
  )
}

const encodedPartsOf = (ast: AST.AST): ReadonlyArray<AST.AST> =>
  ast.encoding === undefined ? partsOf(ast) : [lastOf(ast)]

export const mayLoseFields = (ast: AST.AST): boolean =>
  // An RPC with no payload fields has nothing to lose.
  encodedPartsOf(lastOf(ast)).length > 0 && reaches(ast, encodedPartsOf, dropsFields)
