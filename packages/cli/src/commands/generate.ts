import { printable } from "#core/text"
import * as Argument from "effect/cli/Argument"
import * as Command from "effect/cli/Command"
import * as Flag from "effect/cli/Flag"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { load } from "../Failure.ts"
import { print } from "../output.ts"
import { importPaths, toggle } from "./flags.ts"

export const generate = Command.make(
  "generate",
  {
    files: Argument.String("schema").pipe(Argument.withDescription("A .capnp file"), Argument.atLeast(1)),
    output: Flag.String("output").pipe(
      Flag.withAlias("o"),
      Flag.withMetavar("DIR"),
      Flag.withDescription("Where to write the modules. By default each goes beside its schema"),
      Flag.optional,
    ),
    importPaths,
    runtime: Flag.String("runtime").pipe(
      Flag.withMetavar("MODULE"),
      Flag.withDescription("What the modules import the runtime from"),
      Flag.withDefault("effect-ipc"),
    ),
    importExtension: Flag.Literals("import-extension", ["js", "ts"]).pipe(
      Flag.withDescription("How the modules name each other: ts if Node runs them without a build"),
      Flag.withDefault("js"),
    ),
    json: toggle("json", "Print the paths as a JSON object"),
  },
  Effect.fnUntraced(function* ({ json, output, ...options }) {
    const compiler = yield* load(() => import("#capnp/compiler"))
    const files = yield* compiler.generate({ ...options, outputDirectory: Option.getOrUndefined(output) })
    yield* print({ files }, json, () => files.map((file) => `Wrote ${printable(file)}`))
  }),
).pipe(
  Command.withDescription("Write a typed module, X.capnp.ts, for each Cap'n Proto schema"),
  Command.withExamples([{ command: "effect-ipc generate cache.capnp -o src/generated" }]),
)
