// Runs the `capnp` compiler.
import * as Effect from "effect/Effect"
import { execFile } from "node:child_process"
import * as Path from "node:path"
import { CompilerError } from "./CompilerError.ts"
import { checkNamed, checkSources } from "./source.ts"

const missingTool =
  "The Cap'n Proto compiler, capnp, is not on the PATH. Install it with `apt install capnproto` or `dnf install capnproto`"

/** The deepest directory that holds all the files. */
export const commonDirectory = (files: ReadonlyArray<string>): string => {
  let directory = Path.dirname(Path.resolve(files[0] ?? "file"))
  while (files.some((file) => Path.relative(directory, file).startsWith("../"))) directory = Path.dirname(directory)
  return directory
}

/** The CodeGeneratorRequest for the files, which it names relative to their `commonDirectory`. */
export const compile = Effect.fnUntraced(function* (
  files: ReadonlyArray<string>,
  importPaths: ReadonlyArray<string>,
): Effect.fn.Return<Uint8Array, CompilerError> {
  yield* checkSources(files, importPaths)
  const directory = commonDirectory(files)
  const parameters = [
    "compile",
    "--output=-",
    `--src-prefix=${directory}`,
    ...importPaths.map((path) => `--import-path=${Path.resolve(path)}`),
    ...new Set(files.map((file) => Path.resolve(file))),
  ]
  return yield* Effect.callback<Uint8Array, CompilerError>((resume, signal) => {
    // capnp warns if PWD is not its working directory.
    const env = { ...process.env, PWD: process.cwd() }
    execFile("capnp", parameters, { encoding: "buffer", maxBuffer: 2 ** 30, signal, env }, (error, stdout, stderr) => {
      if (error === null) return resume(Effect.succeed(stdout))
      const lines = error.code === "ENOENT" ? [missingTool] : (stderr.toString().trim() || error.message).split("\n")
      const failure = new CompilerError({ detail: lines.slice(0, 20).join("\n") })
      // The fault may be in an imported file, which only the compiler's message names.
      const [, named = "", line] = /^(.+?):(\d+)/.exec(lines[0]!) ?? []
      const explain = checkNamed(named, [".", directory, ...importPaths], Number(line))
      resume(Effect.andThen(explain, Effect.fail(failure)))
    })
  })
})
