// Parses a request, and refuses the JSON of which `JSON.parse` would lose something without a word.
import { oneLine, printable } from "#core/text"
import * as Effect from "effect/Effect"
import { Failure } from "../Failure.ts"
import { spellKey } from "../jsonForms.ts"

const tokens = /"[^"\\]*(?:\\.[^"\\]*)*"\s*:?|-?\d[\d.e+-]*|[{}[\],]/gi

const numberFault = (text: string): string | undefined => {
  const value = Number(text)
  if (!Number.isFinite(value)) return `${text.slice(0, 60)} is too large for a number`
  const isRounded = /^-?\d+$/.test(text) && String(value) !== text && BigInt(value) !== BigInt(text)
  return isRounded ? `${text} would be rounded. For a 64-bit integer or a bigint, put it in quotes` : undefined
}

/** The first repeated key or inexact integer, with its path. `text` is valid JSON. */
const faultIn = (text: string): string | undefined => {
  /** The objects and arrays around a token. An array has no `keys`. */
  const open: Array<{ key: string | number; readonly keys?: Set<string> }> = []
  for (const [token] of text.matchAll(tokens)) {
    const inner = open.at(-1)
    let fault: string | undefined
    if (token === "{") open.push({ key: "", keys: new Set() })
    else if (token === "[") open.push({ key: 0 })
    else if (token === "}" || token === "]") open.pop()
    else if (token === ",") {
      if (typeof inner!.key === "number") inner!.key++
    } else if (token.endsWith(":")) {
      const key = JSON.parse(token.slice(0, -1)) as string
      if (inner!.keys!.has(key)) fault = "this key is given twice"
      inner!.keys!.add(key)
      inner!.key = key
    } else if (!token.startsWith('"')) fault = numberFault(token)
    if (fault !== undefined) return `${open.map(({ key }) => spellKey(key)).join("")}: ${fault}`
  }
  return undefined
}

/** `root` starts each path. */
export const parseRequest = (text: string, root: string): Effect.Effect<unknown, Failure> =>
  Effect.try({
    try: () => JSON.parse(text) as unknown,
    catch: (thrown) => {
      const reason = oneLine((thrown as Error).message)
      return new Failure({ message: `the request is not JSON: ${reason}` })
    },
  }).pipe(
    Effect.tap(() => {
      const fault = faultIn(text)
      return fault === undefined ? Effect.void : new Failure({ message: `in the request, ${printable(root)}${fault}` })
    }),
  )
