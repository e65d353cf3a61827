// Takes large byte arrays out of a value as it is encoded, and puts them back as it is decoded.
import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import * as AST from "effect/SchemaAST"
import * as SchemaParser from "effect/SchemaParser"
import * as SchemaTransformation from "effect/SchemaTransformation"

/** Below this, copying is cheaper than a loan and a view. */
export const LARGE_BYTES = 64 * 1024

/**
 * An encoded value, with the arrays that were taken out of it. Not a WeakMap: its values outlive a minor collection,
 * and the arrays would then keep the peer's memory until a full one.
 */
export interface Body extends Uint8Array {
  attached?: Array<Uint8Array> | undefined
}

type CodecFor = <S extends Schema.Top>(
  schema: S,
) => Schema.Codec<S["Type"], unknown, S["DecodingServices"], S["EncodingServices"]>

/** Parse options reach every transformation, even after one has suspended, so the list rides on them. */
type Options = AST.ParseOptions & { readonly attached?: Array<Uint8Array> | undefined }

// What stands in for an array: this mark and its index. A short array that looks like one is taken out too.
const MARK = Uint8Array.of(0xe7, 0x1c, 0x9b, 0x52, 0x0d, 0xa4, 0x6f, 0x38)
const STAND_IN_BYTES = MARK.length + 4

const isStandIn = (bytes: Uint8Array): boolean =>
  bytes.length === STAND_IN_BYTES && MARK.every((byte, index) => bytes[index] === byte)

const takeOut = (bytes: Uint8Array, { attached }: Options): Uint8Array => {
  if (attached === undefined || (bytes.length < LARGE_BYTES && !isStandIn(bytes))) return bytes
  const standIn = Buffer.alloc(STAND_IN_BYTES)
  standIn.set(MARK)
  standIn.writeUInt32LE(attached.push(bytes) - 1, MARK.length)
  return standIn
}

/** An index that names nothing gives undefined, which the schema then refuses. */
const putBack = (bytes: Uint8Array, { attached }: Options): Uint8Array =>
  attached !== undefined && isStandIn(bytes)
    ? attached[new DataView(bytes.buffer, bytes.byteOffset).getUint32(MARK.length, true)]!
    : bytes

const standIns = SchemaTransformation.transformEffect<Uint8Array, Uint8Array>({
  decode: (bytes, options) => Effect.succeed(putBack(bytes, options)),
  encode: (bytes, options) => Effect.succeed(takeOut(bytes, options)),
})

const isBytes = ({ annotations }: AST.AST): boolean =>
  (annotations?.representation as { readonly id?: string } | undefined)?.id === "effect/schema/Uint8Array"

/** The nodes that make up a node's encoded side. Checks on that side have to see the real bytes, so they end it. */
const childrenOf = (ast: AST.AST): ReadonlyArray<AST.AST> => {
  if (ast.encoding !== undefined) return [ast.encoding.at(-1)!.to]
  if ("encodingChecks" in ast && ast.encodingChecks !== undefined) return []
  if (ast._tag === "Declaration") return ast.typeParameters
  if (ast._tag === "Arrays") return [...ast.elements, ...ast.rest]
  if (ast._tag === "Objects") return [...ast.propertySignatures, ...ast.indexSignatures].map(({ type }) => type)
  if (ast._tag === "Union") return ast.types
  return ast._tag === "Suspend" ? [ast.thunk()] : []
}

const holdsBytes = (root: AST.AST): boolean => {
  const reached = new Set([root])
  for (const ast of reached) {
    if (isBytes(ast) && ast.encoding === undefined) return true
    for (const child of childrenOf(ast)) reached.add(child)
  }
  return false
}

const copyWith = <A extends AST.AST>(ast: A, changes: Partial<A>): A =>
  Object.assign(Object.create(Object.getPrototypeOf(ast) as object) as A, ast, changes)

const rewriteNode = (ast: AST.AST): AST.AST => {
  if (ast.encoding !== undefined) {
    const { to, transformation } = ast.encoding.at(-1)!
    const links = [...ast.encoding.slice(0, -1), new AST.Link(rewrite(to), transformation)]
    return copyWith(ast, { encoding: links as unknown as AST.Encoding })
  }
  if (ast._tag === "Declaration" && isBytes(ast)) {
    const context = ast.context && new AST.Context(ast.context.isOptional, false, undefined, ast.context.annotations)
    const to = new AST.Declaration([], ast.run, ast.annotations, undefined, undefined, context)
    return copyWith(ast, { encoding: [new AST.Link(to, standIns)] })
  }
  if (ast._tag === "Declaration") return copyWith(ast, { typeParameters: ast.typeParameters.map(rewrite) })
  if (ast._tag === "Arrays") return copyWith(ast, { elements: ast.elements.map(rewrite), rest: ast.rest.map(rewrite) })
  if (ast._tag === "Union") return copyWith(ast, { types: ast.types.map(rewrite) })
  if (ast._tag === "Suspend") {
    return new AST.Suspend(() => rewrite(ast.thunk()), ast.annotations, ast.checks, undefined, ast.context)
  }
  if (ast._tag !== "Objects") return ast
  return copyWith(ast, {
    propertySignatures: ast.propertySignatures.map(({ name, type }) => new AST.PropertySignature(name, rewrite(type))),
    indexSignatures: ast.indexSignatures.map(({ parameter, type }) => new AST.IndexSignature(parameter, rewrite(type))),
  })
}

const rewritten = new WeakMap<AST.AST, AST.AST>()

const rewrite = (ast: AST.AST): AST.AST => {
  if (!rewritten.has(ast)) rewritten.set(ast, holdsBytes(ast) ? rewriteNode(ast) : ast)
  return rewritten.get(ast)!
}

/** Wraps a maker of binary codecs. A schema with no byte array in it gets the codec that it would have had. */
export const withAttachments = (binary: CodecFor): CodecFor =>
  ((schema: Schema.Top): Schema.Top => {
    const ast = rewrite(schema.ast)
    if (ast === schema.ast) return binary(schema)
    const codec = binary(Schema.make<Schema.Codec<unknown>>(ast)) as Schema.Codec<unknown, Body>
    const decode = SchemaParser.decodeUnknownEffect(codec)
    const encode = SchemaParser.encodeUnknownEffect(codec)
    const transformation = SchemaTransformation.transformEffect<unknown, Uint8Array>({
      decode: (body: Body, options) => decode(body, { ...options, attached: body.attached ?? [] } as Options),
      encode: (value, options) => {
        const attached: Array<Uint8Array> = []
        return Effect.mapEager(encode(value, { ...options, attached } as Options), (body) => {
          if (attached.length > 0) body.attached = attached
          return body
        })
      },
    })
    return Schema.Uint8Array.pipe(Schema.decodeTo(Schema.Unknown, transformation))
  }) as CodecFor
