import { type Capnp, CapnpError } from "#capnp"
import { attempt, deserializeFrame } from "#capnp/internal"
import { pause } from "#core/internal"
import { quote } from "#core/text"
import { type OpenedPublisher, openPublisher } from "#topic/internal"
import * as Effect from "effect/Effect"
import * as Stdio from "effect/Stdio"
import * as Stream from "effect/Stream"
import { createReadStream } from "node:fs"
import { Failure, reasonOf } from "../Failure.ts"
import { formatCount, warn } from "../output.ts"
import { noteOf, Splitter } from "./recording.ts"
import { messagesInWords, type Running, type Where } from "./watch.ts"

const READ_BYTES = 2 ** 20

const piecesOf = (file: string): Stream.Stream<Uint8Array, Error, Stdio.Stdio> =>
  file === "-"
    ? Stream.unwrap(Stdio.Stdio.use(({ stdin }) => Effect.succeed(stdin)))
    : Stream.fromAsyncIterable<Uint8Array, Failure>(
        createReadStream(file, { highWaterMark: READ_BYTES }),
        (thrown) => new Failure({ message: `cannot read ${quote(file)}: ${reasonOf(thrown)}` }),
      )

export const replay = Effect.fnUntraced(function* (
  options: Where & { readonly file: string; readonly speed: number },
): Running<Stdio.Stdio> {
  const { file, name, speed } = options
  /** One for each of the recording's types, since a publisher has only one. */
  const publishers = new Map<number | undefined, OpenedPublisher<Capnp.Any>>()
  let first: { readonly recorded: number; readonly replayed: number } | undefined
  let replayed = 0
  let missed = 0

  const publish = Effect.fnUntraced(function* (frame: Uint8Array) {
    const message = yield* attempt(() => deserializeFrame(frame, undefined))
    const note = noteOf(message)
    if (!publishers.has(note?.type)) {
      publishers.set(note?.type, yield* openPublisher<Capnp.Any>(name, undefined, note?.description, options))
    }
    if (note !== undefined) {
      first ??= { recorded: note.millis, replayed: performance.now() }
      const wait = first.replayed + (note.millis - first.recorded) / speed - performance.now()
      if (wait >= 1) yield* pause(wait)
      missed += note.missed
    }
    yield* publishers.get(note?.type)!.publish(message)
    replayed++
  })

  const splitter = new Splitter()
  const publishWhole = Effect.fnUntraced(function* (piece: Uint8Array) {
    const frames = splitter.push(piece)
    for (let next; !(next = yield* attempt(() => frames.next())).done;) yield* publish(next.value)
  })
  yield* Effect.mapError(Stream.runForEach(piecesOf(file), publishWhole), (error) =>
    CapnpError.isCapnpError(error)
      ? new Failure({ message: `${quote(file)} is damaged after ${messagesInWords(replayed)}: ${error.message}` })
      : error,
  )
  const cut = `${quote(file)} is cut off: its last ${formatCount(splitter.pendingBytes)} bytes are no whole message`
  if (splitter.pendingBytes > 0 && replayed === 0) return yield* new Failure({ message: cut })
  if (splitter.pendingBytes > 0) yield* warn(cut)
  yield* warn(
    `replayed ${messagesInWords(replayed)}${missed > 0 ? `; the recorder had missed ${formatCount(missed)}` : ""}`,
  )
}, Effect.scoped)
