import { printable } from "#core/text"
import * as Argument from "effect/cli/Argument"
import * as Command from "effect/cli/Command"
import * as Effect from "effect/Effect"
import * as Stdio from "effect/Stdio"
import * as Stream from "effect/Stream"
import { load } from "../Failure.ts"
import { printEach } from "../output.ts"
import { importPaths, limit, toggle } from "./flags.ts"

export const decode = Command.make(
  "decode",
  {
    schema: Argument.String("schema").pipe(Argument.withDescription("A .capnp file")),
    name: Argument.String("type").pipe(Argument.withDescription("The root struct, such as Body or Outer.Inner")),
    importPaths,
    packed: toggle("packed", "The input is packed"),
    flat: toggle("flat", "The input is one message with no segment table"),
    json: toggle("json", "Print each message on one line"),
    maxDepth: limit("max-depth", "How deeply a message may nest"),
    maxSegments: limit("max-segments", "How many segments a message may have"),
    maxTraversalBytes: limit("max-traversal-bytes", "How many bytes reading a message may visit"),
    maxMessageBytes: limit("max-message-bytes", "How large a message may be"),
  },
  Effect.fnUntraced(function* ({
    schema,
    name,
    importPaths,
    json,
    ...options
  }): Effect.fn.Return<void, Error, Stdio.Stdio> {
    const { Capnp, CapnpError } = yield* load(() => import("#capnp"))
    const { loadType, toJson } = yield* load(() => import("#capnp/compiler"))
    const type = yield* loadType(schema, name, importPaths)
    const stdio = yield* Stdio.Stdio
    // JSON lets through some characters that a terminal acts on.
    const show = (text: string): string => (process.stdout.isTTY ? text.split("\n").map(printable).join("\n") : text)
    yield* Capnp.readStream(type, stdio.stdin, options).pipe(
      Stream.orElseIfEmpty(() => Stream.fail(new CapnpError.MalformedMessage({ detail: "standard input is empty" }))),
      Stream.mapEffect((reader) => toJson(type, reader, { short: json })),
      Stream.map(show),
      printEach,
    )
  }),
).pipe(
  Command.withDescription("Print the Cap'n Proto messages on standard input as JSON"),
  Command.withExamples([{ command: "effect-ipc decode cache.capnp Body < message.bin" }]),
)
