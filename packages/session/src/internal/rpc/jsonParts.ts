// SchemaBinary has no layout for some Schemas, such as a union of two kinds of array. The smallest part of the Schema
// that it refuses travels as JSON, inside the binary body.
import { SchemaNodes } from "#capnp/internal"
import * as Schema from "effect/Schema"
import * as AST from "effect/SchemaAST"
import * as SchemaTransformation from "effect/SchemaTransformation"
import type { CodecFor } from "./largeBytes.ts"

const { copyWith, keyContextOf, lastOf, mapLastLink, mapParts } = SchemaNodes

/** SchemaBinary writes an Unknown as JSON text. */
const asJson = (ast: AST.AST): AST.AST => {
  const json = Schema.toCodecJson(Schema.make<Schema.Top>(ast)).ast
  const unknown = new AST.Unknown(undefined, undefined, undefined, keyContextOf(lastOf(json)))
  const link = new AST.Link(unknown, SchemaTransformation.passthrough())
  return copyWith(json, { encoding: [...(json.encoding ?? []), link] as unknown as AST.Encoding })
}

/** JSON refuses a typed array too, but cannot say what to write in place of `Schema.instanceOf`. */
const isNoTypedArray = Schema.makeFilter(
  (value: unknown) =>
    !ArrayBuffer.isView(value) ||
    "This typed array has no encoding. Declare it with SharedArray.schema, from effect-ipc",
)

const refuseSymbolKeys = ({ propertySignatures }: AST.Objects, path: string): void => {
  const key = propertySignatures.find(({ name }) => typeof name === "symbol")?.name
  if (key === undefined) return
  throw new TypeError(`IpcRpc cannot carry the field ${path}${String(key)}: its name is a symbol. Use a string`)
}

export const withJsonParts = (binary: CodecFor): CodecFor => {
  const hasLayout = (ast: AST.AST): boolean => {
    try {
      binary(Schema.make<Schema.Top>(ast))
      return true
    } catch {
      return false
    }
  }

  const carried = (ast: AST.AST, path: string): AST.AST => {
    if (hasLayout(ast)) return ast
    if (ast.encoding !== undefined) return mapLastLink(ast, (to) => carried(to, path))
    if (ast._tag === "Suspend") return asJson(ast)
    if (ast._tag === "Declaration" && ast.typeParameters.length === 0)
      return asJson(Schema.make<Schema.Top>(ast).check(isNoTypedArray).ast)
    if (ast._tag === "Objects") refuseSymbolKeys(ast, path)
    const mended = mapParts(ast, (part, key) => carried(part, key === undefined ? path : `${path}${String(key)}.`))
    // Next to JSON in a union, a struct would claim every object.
    const mixed = mended._tag === "Union" && mended.types.some((member) => lastOf(member)._tag === "Unknown")
    return !mixed && hasLayout(mended) ? mended : asJson(ast)
  }

  return ((schema: Schema.Top): Schema.Top => {
    const ast = carried(schema.ast, "")
    return binary(ast === schema.ast ? schema : Schema.make<Schema.Top>(ast))
  }) as CodecFor
}
