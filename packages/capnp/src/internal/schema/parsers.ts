// A Schema's decoder and encoder, as functions that throw `InvalidValue`.
import * as Result from "effect/Result"
import * as Schema from "effect/Schema"
import * as AST from "effect/SchemaAST"
import { InvalidValue } from "../../CapnpError.ts"
import { skippingReaders } from "./standIns.ts"

export type Convert = (input: unknown) => unknown

const interpreted = (makeAst: () => AST.AST, field: string): Convert => {
  let parse: ((input: unknown) => Result.Result<unknown, Schema.SchemaError>) | undefined
  return (input) => {
    parse ??= Schema.decodeUnknownResult(Schema.make<Schema.Codec<unknown>>(makeAst()))
    return Result.getOrThrowWith(parse(input), (error) => new InvalidValue({ field, detail: error.message }))
  }
}

export const decoderOf = (ast: AST.AST, field: string): Convert => interpreted(() => ast, field)

/** Readers in the value are left as they are. */
export const encoderOf = (ast: AST.AST, field: string): Convert =>
  interpreted(() => skippingReaders(AST.flip(ast)), field)
