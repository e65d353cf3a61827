// Takes large byte arrays out of a value as it is encoded, and puts them back as it is decoded.
import { SchemaNodes } from "#capnp/internal"
import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import type * as AST from "effect/SchemaAST"
import * as SchemaParser from "effect/SchemaParser"
import * as SchemaTransformation from "effect/SchemaTransformation"
import { addingStep } from "./lastSteps.ts"

/** Below this, copying is cheaper than a loan and a view. */
export const LARGE_BYTES = 64 * 1024

/**
 * An encoded value, with the arrays that were taken out of it. Not a WeakMap: its values outlive a minor collection,
 * and the arrays would then keep the peer's memory until a full one.
 */
export interface Body extends Uint8Array {
  attached?: Array<Uint8Array> | undefined
}

export type CodecFor = <S extends Schema.Top>(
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

const rewrite = addingStep(SchemaNodes.isBytes, standIns)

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
