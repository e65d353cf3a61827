import * as Argument from "effect/cli/Argument"
import * as Command from "effect/cli/Command"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { render } from "../demo/report.ts"
import { load } from "../Failure.ts"
import { print } from "../output.ts"
import { limit, toggle } from "./flags.ts"

export const demo = Command.make(
  "demo",
  {
    file: Argument.String("file").pipe(
      Argument.withDescription("The file to carry, or - for standard input. By default, the running Node binary"),
      Argument.optional,
    ),
    json: toggle("json", "Print the result as one JSON object"),
    maxBytes: limit("max-bytes", "The most bytes to load. By default, nine tenths of the available memory"),
  },
  Effect.fnUntraced(function* ({ file, json, maxBytes }) {
    const { runDemo } = yield* load(() => import("../demo/server.ts"))
    const path = Option.getOrElse(file, () => process.execPath)
    yield* print(yield* runDemo(path, maxBytes), json, render)
  }),
).pipe(
  Command.withDescription("Carry a file to a second process through shared memory, and time it beside a Unix socket"),
  Command.withExamples([{ command: "effect-ipc demo model.bin" }]),
)
