// What a user's JavaScript or TypeScript module exports.
import { oneLine, quote } from "#core/text"
import * as Effect from "effect/Effect"
import { isUtf8 } from "node:buffer"
import { readFile } from "node:fs/promises"
import { pathToFileURL } from "node:url"
import { Failure, reasonOf } from "./Failure.ts"

export const isModule = (file: string): boolean => /\.[cm]?[jt]s$/.test(file)

const importModule = async (file: string): Promise<Record<string, unknown>> => {
  // Node would run it with its letters replaced.
  if (!isUtf8(await readFile(file))) throw new Error("it is not UTF-8. Save it as UTF-8")
  return import(pathToFileURL(file).href)
}

/** Each name and value. Importing the module runs it. */
export const exportsOf = (file: string): Effect.Effect<ReadonlyArray<readonly [string, unknown]>, Failure> =>
  Effect.tryPromise({
    try: async () => Object.entries(await importModule(file)),
    catch: (thrown) => {
      const reason = thrown instanceof Error ? reasonOf(thrown) : String(thrown)
      return new Failure({ message: `cannot import ${quote(file)}: ${oneLine(reason)}` })
    },
  })
