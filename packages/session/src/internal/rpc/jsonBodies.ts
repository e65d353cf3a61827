// SchemaBinary refuses or changes a few values of the Schemas that it accepts. The whole body of such a value is JSON.
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Option from "effect/Option"
import * as Redacted from "effect/Redacted"
import * as Schema from "effect/Schema"
import * as AST from "effect/SchemaAST"
import type * as SchemaIssue from "effect/SchemaIssue"
import * as SchemaParser from "effect/SchemaParser"
import { isDeepStrictEqual } from "node:util"
import type { CodecFor } from "./largeBytes.ts"
import { mayLoseFields } from "./overlaps.ts"

/** A binary body starts with its length, which is never 0. */
const JSON_MARK = 0

type Parse<In, Out> = (input: In, options: AST.ParseOptions) => Effect.Effect<Out, SchemaIssue.Issue>

interface BodyCodec {
  readonly encode: Parse<unknown, Uint8Array>
  readonly decode: Parse<Uint8Array, unknown>
}

const parsersOf = <Encoded>(
  schema: Schema.Top,
): { readonly encode: Parse<unknown, Encoded>; readonly decode: Parse<Encoded, unknown> } => ({
  encode: SchemaParser.encodeUnknownEffect(schema as Schema.Codec<unknown, Encoded>),
  decode: SchemaParser.decodeUnknownEffect(schema as Schema.Codec<unknown, Encoded>),
})

/** Few Schemas ever need it, so it is derived on first use. */
const jsonCodec = (schema: Schema.Top): BodyCodec => {
  let parsers: ReturnType<typeof parsersOf<string>> | undefined
  const text = (): NonNullable<typeof parsers> =>
    (parsers ??= parsersOf(Schema.fromJsonString(Schema.toCodecJson(schema))))
  return {
    encode: (value, options) =>
      Effect.mapEager(text().encode(value, options), (json) => Buffer.from(String.fromCharCode(JSON_MARK) + json)),
    decode: (body, options) =>
      text().decode(Buffer.from(body.buffer, body.byteOffset, body.length).toString("utf8", 1), options),
  }
}

const REPLACEMENT = Buffer.from("\uFFFD")

/** UTF-8 has U+FFFD in place of a lone surrogate. Looking for that is far cheaper than looking through the value. */
const hasReplacement = (body: Uint8Array): boolean => {
  if (body.length > 256) return Buffer.from(body.buffer, body.byteOffset, body.length).includes(REPLACEMENT)
  // For a short body, a loop is quicker than a call into Node.
  for (let at = 2; at < body.length; at++) {
    if (body[at] === 0xbd && body[at - 1] === 0xbf && body[at - 2] === 0xef) return true
  }
  return false
}

const hasLoneSurrogate = (root: unknown): boolean => {
  const reached = new Set([root])
  for (const value of reached) {
    if (typeof value === "string" && /\p{Surrogate}/u.test(value)) return true
    if (typeof value === "symbol") reached.add(value.description)
    if (typeof value !== "object" || value === null || ArrayBuffer.isView(value)) continue
    if (Redacted.isRedacted(value)) reached.add(Redacted.value(value))
    else if (value instanceof Map || value instanceof Set) for (const entry of value) reached.add(entry)
    else for (const key of Reflect.ownKeys(value)) reached.add(key).add(Reflect.get(value, key))
  }
  return false
}

const isSameJson = (a: unknown, b: unknown): boolean =>
  isDeepStrictEqual(JSON.parse(JSON.stringify(a)), JSON.parse(JSON.stringify(b)))

const eitherCodec = (schema: Schema.Top, binaryFor: CodecFor): BodyCodec => {
  const binary = parsersOf<Uint8Array>(binaryFor(schema))
  const json = jsonCodec(schema)
  return {
    decode: (body, options) => (body[0] === JSON_MARK ? json : binary).decode(body, options),
    encode: (value, options) => {
      const attempt = binary.encode(value, options)
      // Nearly every call ends here, with nothing allocated.
      if (Exit.isExit(attempt) && Exit.isSuccess(attempt) && !hasReplacement(attempt.value as Uint8Array))
        return attempt
      return Effect.matchEffect(attempt, {
        onFailure: (issue) => Effect.mapError(json.encode(value, options), () => issue),
        onSuccess: (body) =>
          hasReplacement(body) && hasLoneSurrogate(value)
            ? Effect.orElseSucceed(json.encode(value, options), () => body)
            : Effect.succeed(body),
      })
    },
  }
}

/** Reads each body back before it is sent. The Schema's transformations run apart from that, and so only once. */
const verifiedCodec = (schema: Schema.Top, binaryFor: CodecFor): BodyCodec => {
  const outer = parsersOf<unknown>(schema)
  const encodedSide = Schema.toEncoded(schema)
  const either = eitherCodec(encodedSide, binaryFor)
  const json = jsonCodec(encodedSide)
  const toJson = parsersOf<unknown>(Schema.toCodecJson(encodedSide)).encode
  const encode = Effect.fnUntraced(function* (value: unknown, options: AST.ParseOptions) {
    const encoded = yield* outer.encode(value, options)
    const body = yield* either.encode(encoded, options)
    const sent = yield* Effect.option(toJson(encoded, options))
    if (Option.isNone(sent)) return body
    const arrives = yield* either.decode(body, options).pipe(
      Effect.flatMap((readBack) => toJson(readBack, options)),
      Effect.option,
    )
    const isIntact = Option.isSome(arrives) && isSameJson(arrives.value, sent.value)
    return isIntact ? body : yield* json.encode(encoded, options)
  })
  return {
    encode,
    decode: (body, options) =>
      Effect.flatMapEager(either.decode(body, options), (encoded) => outer.decode(encoded, options)),
  }
}

/** A declaration with a parser for each direction costs each call less than a transformation does. */
const schemaOf = ({ decode, encode }: BodyCodec): Schema.Top => {
  const decoding: AST.Declaration["run"] = () => (body, _, options) => decode(body as Uint8Array, options)
  const encoding: AST.Declaration["run"] = () => (value, _, options) => encode(value, options)
  return Schema.make(new AST.Declaration([], decoding, undefined, undefined, undefined, undefined, undefined, encoding))
}

export const withJsonBodies = (binaryFor: CodecFor): CodecFor =>
  ((schema: Schema.Top) =>
    schemaOf((mayLoseFields(schema.ast) ? verifiedCodec : eitherCodec)(schema, binaryFor))) as CodecFor

export const jsonOnly = ((schema: Schema.Top) => schemaOf(jsonCodec(schema))) as CodecFor
