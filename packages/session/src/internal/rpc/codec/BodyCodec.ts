// The bodies of one Schema. A value is encoded once, in binary, before anyone knows who will read it. If the reader turns
// out to have another Schema, the JSON form is derived from those bytes, so no transformation of the user's runs again.
import { SchemaNodes } from "#capnp/internal"
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import * as AST from "effect/SchemaAST"
import * as SchemaIssue from "effect/SchemaIssue"
import { ownMark, withArraysAsBytes } from "./arrays.ts"
import { binaryParsersOf } from "./binary.ts"
import { Body } from "./Body.ts"
import { encodedPartsOf, withAmbiguityAsJson, withClassEncodings, withExplicitEncodings } from "./exactness.ts"
import { fingerprintOf } from "./fingerprint.ts"
import { withJsonParts } from "./jsonParts.ts"
import { resolveMarkers } from "./markers.ts"
import { isSuccess, jsonAstOf, type Options, type Parsed, type Parsers, parsersOf } from "./parsers.ts"

const { perNode } = SchemaNodes

const MAX_SUSPENDS = 1000

/** Whether a `suspend` makes a new Schema at every level, as in a generic tree. No layout can be derived from that. */
const isEndless = (root: AST.AST): boolean => {
  const seen = new Set<AST.AST>()
  const pending = [{ ast: root, suspends: 0 }]
  for (let next = pending.pop(); next !== undefined; next = pending.pop()) {
    const { ast } = next
    if (seen.has(ast)) continue
    seen.add(ast)
    const suspends = next.suspends + (ast._tag === "Suspend" ? 1 : 0)
    if (suspends > MAX_SUSPENDS) return true
    for (const part of encodedPartsOf(ast)) pending.push({ ast: part, suspends })
  }
  return false
}

const REPLACEMENT = Buffer.of(0xef, 0xbf, 0xbd)

/** UTF-8 has U+FFFD in place of a lone surrogate. Looking for that is far cheaper than looking through the value. */
const hasReplacement = (bytes: Uint8Array): boolean => {
  if (bytes.length > 256) return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).includes(REPLACEMENT)
  // For a short body, a loop is quicker than a call into Node.
  for (let at = 2; at < bytes.length; at++) {
    if (bytes[at] === 0xbd && bytes[at - 1] === 0xbf && bytes[at - 2] === 0xef) return true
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

const invalid = (message: string): Parsed<never> => Effect.fail(new SchemaIssue.InvalidValue({ message }))

const attempt = <A>(run: () => A): Parsed<A> => {
  try {
    return Effect.succeed(run())
  } catch (thrown) {
    return invalid(String(thrown))
  }
}

/** The JSON codec of a Schema, to and from text. A value that JSON has no text for, such as undefined, is "". */
export const textParsersOf: (ast: AST.AST) => Parsers<string> = perNode((ast) => {
  const json = jsonAstOf(ast)
  const { decode, encode } = parsersOf<unknown>(json)
  return {
    encode: (value, options) =>
      Effect.flatMapEager(encode(value, options), (tree) => attempt(() => JSON.stringify(tree) ?? "")),
    decode: (text, options) =>
      attempt((): unknown => (text === "" ? undefined : JSON.parse(text))).pipe(
        Effect.flatMapEager((tree) => resolveMarkers(tree, json, options)),
        Effect.flatMapEager((tree) => decode(tree, options)),
      ),
  }
})

const NOT_READABLE =
  "The two ends have different Schemas, and this first message was too large to be sent as JSON too. Later ones will be"

export class BodyCodec {
  static readonly of: (ast: AST.AST) => BodyCodec = perNode((ast) => new BodyCodec(ast))

  readonly ast: AST.AST
  readonly hasArrays: boolean
  /** Undefined if every body is JSON. */
  readonly binaryAst: AST.AST | undefined
  /** Whether a part is JSON only because SchemaBinary might change it. */
  readonly hasAmbiguity: boolean = false
  readonly #withArrays: AST.AST
  #binary: Parsers<Uint8Array> | undefined = undefined
  #fingerprint: number | undefined = undefined

  /** Throws, naming the field, for a Schema that has no JSON form. */
  private constructor(ast: AST.AST) {
    const isFinite = !isEndless(ast)
    this.ast = ast
    this.#withArrays = isFinite ? withArraysAsBytes(ast) : ast
    this.hasArrays = this.#withArrays !== ast
    if (!isFinite) return
    const explicit = withExplicitEncodings(withJsonParts(withClassEncodings(this.#withArrays)))
    // Again, since two members that were one node, and so one member, may now be two.
    this.binaryAst = withJsonParts(withAmbiguityAsJson(explicit))
    this.hasAmbiguity = this.binaryAst !== explicit
  }

  /** 0 if there is no binary form. */
  get fingerprint(): number {
    return (this.#fingerprint ??= this.binaryAst === undefined ? 0 : fingerprintOf(this.binaryAst))
  }

  encode(value: unknown, options: Options): Parsed<Body> {
    if (this.binaryAst === undefined) return this.#encodeJson(value, options)
    const own = this.hasArrays ? { ...options, attached: [] } : options
    const encoded = (this.#binary ??= binaryParsersOf(this.binaryAst)).encode(value, own)
    if (isSuccess(encoded)) return this.#binaryBody(encoded.value, value, own, options)
    // SchemaBinary refuses a few values that JSON takes, such as a result from an RPC that has none.
    return Effect.matchEffect(encoded, {
      onFailure: (issue) => Effect.mapError(this.#encodeJson(value, options), () => issue),
      onSuccess: (bytes) => this.#binaryBody(bytes, value, own, options),
    })
  }

  decode(body: Body, options: Options): Parsed<unknown> {
    const { attached, binary, json, mark } = body
    const own = this.hasArrays || mark !== 0 ? { ...options, attached: attached ?? [], mark } : options
    if (binary !== undefined && this.binaryAst !== undefined && body.fingerprint === this.fingerprint)
      return (this.#binary ??= binaryParsersOf(this.binaryAst)).decode(binary, own)
    return json === undefined ? invalid(NOT_READABLE) : textParsersOf(this.#withArrays).decode(json, own)
  }

  /** The JSON form of a body that this encoded. Throws if there is none, as for text that would be too long. */
  jsonOf({ binary, json, options }: Body): string {
    if (json !== undefined) return json
    const encodedSide = AST.toEncoded(this.binaryAst!)
    const encoded = Effect.runSync(binaryParsersOf(encodedSide).decode(binary!, options!))
    return Effect.runSync(textParsersOf(encodedSide).encode(encoded, options!))
  }

  #binaryBody(bytes: Uint8Array, value: unknown, own: Options, options: Options): Parsed<Body> {
    const body = this.#bodyOf(own, options)
    body.binary = bytes
    body.fingerprint = this.fingerprint
    if (!hasReplacement(bytes) || !hasLoneSurrogate(value)) return Effect.succeed(body)
    return Effect.orElseSucceed(this.#encodeJson(value, options), () => body)
  }

  #encodeJson(value: unknown, options: Options): Parsed<Body> {
    const own = { ...options, attached: [] }
    return Effect.mapEager(textParsersOf(this.#withArrays).encode(value, own), (json) => {
      const body = this.#bodyOf(own, options)
      body.json = json
      return body
    })
  }

  #bodyOf({ attached }: Options, options: Options): Body {
    const body = new Body()
    body.codec = this
    body.options = options
    if (this.hasArrays) body.mark = ownMark
    if (attached?.length) body.attached = attached
    return body
  }
}
