import { printable, quote } from "#core/text"
import { type App, Session } from "#session"
import { StructuredChannel } from "#transport"
import * as Console from "effect/Console"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { Failure } from "../Failure.ts"
import { loadCodec, type Type } from "./codec.ts"
import { requestText } from "./text.ts"

export interface CallOptions extends Pick<App.ServerApp, "runDirectory" | "uid" | "transport" | "backing"> {
  readonly app: string
  readonly schema: string
  readonly typeName: string
  readonly importPaths: ReadonlyArray<string>
  readonly request: string | undefined
  readonly as: string | undefined
  readonly noHandles: boolean
  readonly channel: "client" | "server" | "open"
  readonly noResponse: boolean
  /** In seconds. */
  readonly timeout: number
  readonly json: boolean
}

const open = Effect.fnUntraced(function* (options: CallOptions, type: Type) {
  const { app: name, as, backing, channel, noHandles, runDirectory, transport, uid } = options
  const session = yield* Session.connect(
    { name, backing, handles: !noHandles, runDirectory, transport, uid },
    { as, channels: channel === "client" ? 1 : 0 },
  )
  return yield* StructuredChannel.make(yield* channel === "open" ? session.openChannel() : session.channel, type)
})

export const runCall = Effect.fnUntraced(function* (options: CallOptions): Effect.fn.Return<void, Error, Scope.Scope> {
  const { app, timeout } = options
  const { parse, show, type } = yield* loadCodec(options.schema, options.typeName, options.importPaths)
  // Built first, so that the server never hears of a request that is wrong.
  const init = yield* parse(yield* requestText(options.request))
  const request = yield* StructuredChannel.build(type, init as never)
  yield* Effect.gen(function* () {
    const channel = yield* open(options, type)
    if (options.noResponse) return yield* Effect.andThen(channel.send(request), channel.endSending())
    const response = yield* show(yield* channel.request(request), options.json)
    yield* Console.log(response.split("\n").map(printable).join("\n"))
  }).pipe(
    Effect.timeoutOrElse({
      duration: timeout * 1000,
      orElse: () => new Failure({ message: `${quote(app)} did not answer in ${timeout} s; --timeout gives it longer` }),
    }),
  )
}, Effect.scoped)
