import type { Capnp } from "#capnp"
import { isType } from "#capnp/internal"
import { oneLine, printable, quote } from "#core/text"
import type { StructuredChannel } from "#transport"
import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import { Failure, load } from "../Failure.ts"
import { exportsOf, isModule } from "../modules.ts"
import { explain } from "./explain.ts"
import { parseRequest } from "./json.ts"
import { strictJson } from "./strict.ts"

export type Type = Capnp.Type<unknown, unknown, { readonly [field: string]: unknown }, unknown>

/** A message type, and its JSON. */
export interface JsonCodec {
  readonly type: Type
  readonly parse: (text: string) => Effect.Effect<unknown, Error>
  readonly show: (message: StructuredChannel.Message<Type>, isOneLine: boolean) => Effect.Effect<string, Error>
}

const failure = (what: string) => (thrown: Error) => new Failure({ message: `${what}: ${oneLine(thrown.message)}` })

/** In the JSON of `capnp convert`. */
const fromCapnpFile = Effect.fnUntraced(function* (file: string, name: string, importPaths: ReadonlyArray<string>) {
  const { fromJson, loadType, toJson } = yield* load(() => import("#capnp/compiler"))
  const type = yield* loadType(file, name, importPaths)
  return {
    type,
    parse: (text) => Effect.andThen(parseRequest(text, name), fromJson(type, text)),
    show: ({ body }, short) => toJson(type, body, { short }),
  } satisfies JsonCodec
})

/** In the JSON of the type's Effect Schema. */
const fromModule = Effect.fnUntraced(function* (file: string, name: string) {
  const types = new Map((yield* exportsOf(file)).filter(([, value]) => isType(value)))
  if (!types.has(name)) {
    const known = printable([...types.keys()].join(", ")) || "none"
    return yield* new Failure({ message: `${quote(file)} exports no message type ${quote(name)}. It has: ${known}` })
  }
  const type = types.get(name) as Type
  const json = Schema.toCodecJson(type.schema)
  return {
    type,
    parse: (text) =>
      Effect.flatMap(parseRequest(text, name), (input) =>
        Schema.decodeUnknownEffect(strictJson(type.schema))(input, { onExcessProperty: "error" }).pipe(
          Effect.mapError(
            ({ issue }) =>
              new Failure({ message: `the request does not fit its type: ${printable(name)}${explain(issue, input)}` }),
          ),
        ),
      ),
    show: ({ value }, isOneLine) =>
      Effect.flatMap(value, Schema.encodeEffect(json)).pipe(
        Effect.mapError(failure("the response does not fit its type")),
        Effect.map((encoded) => JSON.stringify(encoded, undefined, isOneLine ? undefined : 2)),
      ),
  } satisfies JsonCodec
})

export const loadCodec = (
  file: string,
  name: string,
  importPaths: ReadonlyArray<string>,
): Effect.Effect<JsonCodec, Error> => (isModule(file) ? fromModule(file, name) : fromCapnpFile(file, name, importPaths))
