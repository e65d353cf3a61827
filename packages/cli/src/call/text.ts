// The text of a request. No byte of it is ever replaced.
import * as Effect from "effect/Effect"
import { buffer } from "node:stream/consumers"
import { Failure, reasonOf } from "../Failure.ts"

/** By the byte order mark, or else by the zero bytes of the first character, which in JSON is ASCII. */
const encodingOf = ([a, b, c, d]: Uint8Array): string => {
  if ((a === 0 && b === 0) || (c === 0 && d === 0)) return "UTF-32"
  if ((a === 0xff && b === 0xfe) || b === 0) return "UTF-16LE"
  return (a === 0xfe && b === 0xff) || a === 0 ? "UTF-16BE" : "UTF-8"
}

const decode = (bytes: Uint8Array): Effect.Effect<string, Failure> => {
  const encoding = encodingOf(bytes)
  const fault = encoding === "UTF-32" ? "is in UTF-32" : `is not valid ${encoding}`
  return Effect.try({
    try: () => new TextDecoder(encoding, { fatal: true }).decode(bytes),
    catch: () => new Failure({ message: `the request ${fault}. Save it as UTF-8` }),
  })
}

const standardInput = Effect.tryPromise({
  try: () => buffer(process.stdin),
  catch: (thrown) => new Failure({ message: `cannot read standard input: ${reasonOf(thrown)}` }),
})

/** Node has put U+FFFD in place of any bytes of an argument that are not UTF-8, and so has npx before it. */
const checkArgument = (text: string): Effect.Effect<string, Failure> =>
  text.includes("\uFFFD")
    ? Effect.fail(
        new Failure({ message: "the request is not valid UTF-8. If you mean the character U+FFFD, write \\ufffd" }),
      )
    : Effect.succeed(text.replace(/^\uFEFF/, ""))

/** The argument, or else standard input. */
export const requestText = (argument: string | undefined): Effect.Effect<string, Failure> =>
  argument === undefined ? Effect.flatMap(standardInput, decode) : checkArgument(argument)
