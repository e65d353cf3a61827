import { quote } from "#core/text"
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { createWriteStream, openSync } from "node:fs"
import type { Writable } from "node:stream"
import { Failure, reasonOf } from "../Failure.ts"
import { warn } from "../output.ts"
import { framed } from "./recording.ts"
import { messagesInWords, type Running, watch, type Where } from "./watch.ts"

/** What may wait in this process to be written. */
const BUFFER_BYTES = 16 * 2 ** 20

const cannotWrite = (file: string, thrown: unknown): Failure =>
  new Failure({ message: `cannot write ${quote(file)}: ${reasonOf(thrown)}` })

/** Done once all that came before has been written. */
const flush = (output: Writable, file: string): Effect.Effect<void, Failure> =>
  Effect.callback((resume) => {
    output.write(Buffer.alloc(0), (error) =>
      resume(error ? Effect.fail(cannotWrite(file, output.errored ?? error)) : Effect.void),
    )
  })

const open = (file: string): Effect.Effect<Writable, Failure> =>
  Effect.try({
    try: () =>
      file === "-" ? process.stdout : createWriteStream("", { fd: openSync(file, "w") }).on("error", () => {}),
    catch: (thrown) => cannotWrite(file, thrown),
  })

export const record = Effect.fnUntraced(function* (
  options: Where & { readonly file: string; readonly count: number | undefined },
): Running {
  const { file } = options
  if (file === "-" && process.stdout.isTTY) return yield* new Failure({ message: "a recording is not for a terminal" })
  // The subscriber comes first, so that a wrong name leaves the file as it was.
  const messages = yield* watch(options)
  const output = yield* open(file)
  /** By description, in base 64. */
  const types = new Map<string, number>()
  const typeOfSource = new WeakMap<object, number>()
  let recorded = 0

  const recordAll = Stream.runForEach(messages, ({ missed, reader, release, source }) => {
    const typesBefore = types.size
    if (!typeOfSource.has(source)) {
      const key = Buffer.from(source.description ?? []).toString("base64")
      if (!types.has(key)) types.set(key, types.size)
      typeOfSource.set(source, types.get(key)!)
    }
    const description = types.size > typesBefore ? source.description : undefined
    const millis = performance.timeOrigin + performance.now()
    output.write(Buffer.concat(framed(reader, { millis, missed, type: typeOfSource.get(source)!, description })))
    recorded++
    const mustWait = output.writableLength > BUFFER_BYTES || output.errored !== null
    return mustWait ? Effect.andThen(release, flush(output, file)) : release
  })
  const finish = Effect.andThen(flush(output, file), () => warn(`recorded ${messagesInWords(recorded)}`))
  yield* Effect.onInterrupt(recordAll, () => Effect.catch(finish, ({ message }) => warn(message)))
  yield* finish
}, Effect.scoped)
