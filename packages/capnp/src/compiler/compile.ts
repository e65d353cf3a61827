// Runs the `capnp` compiler.
import { quote } from "#core/internal"
import * as Effect from "effect/Effect"
import { isUtf8 } from "node:buffer"
import { execFile } from "node:child_process"
import { readFile } from "node:fs/promises"
import * as Path from "node:path"
import { CompilerError } from "./CompilerError.ts"

const missingTool =
  "The Cap'n Proto compiler, capnp, is not on the PATH. Install it with `apt install capnproto` or `dnf install capnproto`"

export const fileError = (action: string, file: string, error: unknown): CompilerError => {
  const reason = error instanceof Error ? error.message.replace(/^\w+: ([^,]*),.*$/s, "$1") : String(error)
  return new CompilerError({ detail: `Cannot ${action} ${quote(file)}: ${reason}` })
}

const refuse = (file: string, fault: string): Effect.Effect<never, CompilerError> =>
  Effect.fail(new CompilerError({ detail: `${quote(file)} ${fault}` }))

/** The compiler would report UTF-16 as parse errors, and pass a legacy code page on into defaults and comments. */
const checkEncoding = (file: string, bytes: Buffer): Effect.Effect<void, CompilerError> => {
  const marked = (bytes[0] === 0xff && bytes[1] === 0xfe) || (bytes[0] === 0xfe && bytes[1] === 0xff)
  if (marked || bytes.subarray(0, 4).includes(0))
    return refuse(file, "is in UTF-16 or UTF-32, or is not text. Save it as UTF-8")
  if (isUtf8(bytes)) return Effect.void
  const index = bytes
    .toString("latin1")
    .split("\n")
    .findIndex((line) => !isUtf8(Buffer.from(line, "latin1")))
  return refuse(file, `is not UTF-8, from line ${index + 1}. Save it as UTF-8`)
}

/** Names what an editor does not show, on a line that the compiler could not parse. */
const checkLine = (file: string, bytes: Buffer, number: number): Effect.Effect<void, CompilerError> => {
  const lines = bytes.toString().split(/\r?\n/)
  if (lines[number - 1]?.includes("\r"))
    return refuse(file, "ends lines with a bare carriage return. Save it with LF or CRLF")
  const code = lines[number - 1]?.replace(/"(\\.|[^"\\])*"|#.*/g, "") ?? ""
  const hidden = /(?![ \t\uFEFF])[\p{Z}\p{C}]/u
    .exec(code)?.[0]
    .codePointAt(0)
    ?.toString(16)
    .toUpperCase()
    .padStart(4, "0")
  return hidden === undefined
    ? Effect.void
    : refuse(file, `has the invisible character U+${hidden} on line ${number}. Remove it`)
}

const read = (file: string): Effect.Effect<Buffer, CompilerError> =>
  Effect.tryPromise({ try: () => readFile(file), catch: (error) => fileError("read", file, error) })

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
  for (const file of files) yield* checkEncoding(file, yield* read(file))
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
      const explain = Effect.forEach([".", directory, ...importPaths], (root) =>
        Effect.matchEffect(read(Path.resolve(root, named)), {
          onFailure: () => Effect.void,
          onSuccess: (bytes) => Effect.andThen(checkEncoding(named, bytes), checkLine(named, bytes, Number(line))),
        }),
      )
      resume(Effect.andThen(explain, Effect.fail(failure)))
    })
  })
})
