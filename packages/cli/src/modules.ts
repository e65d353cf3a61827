// Message types that a user's JavaScript or TypeScript module exports.
import type { Capnp } from "#capnp"
import { isType } from "#capnp/internal"
import { printable, quote } from "#core/text"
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

/** By the names of their exports. Importing the module runs it. */
export const exportedTypes = (file: string): Effect.Effect<ReadonlyMap<string, Capnp.Any>, Failure> =>
  Effect.tryPromise({
    try: async () => {
      const exported = Object.entries(await importModule(file))
      return new Map(exported.filter((entry): entry is [string, Capnp.Any] => isType(entry[1])))
    },
    catch: (thrown) => {
      const reason = thrown instanceof Error ? reasonOf(thrown) : String(thrown)
      return new Failure({ message: `cannot import ${quote(file)}: ${printable(reason.replace(/\s*\n\s*/g, " "))}` })
    },
  })
