// `effect-ipc rpc`. It drives the protocol itself, since an RpcClient has to know whether an RPC is a stream.
import { oneLine, printable, quote } from "#core/text"
import { IpcClient, IpcRpc, type Session } from "#session"
import { type Body, codecFor, dialectOf, listRpcs } from "#session/rpc"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import * as Queue from "effect/Queue"
import * as RpcClient from "effect/rpc/RpcClient"
import type { FromClientEncoded, FromServerEncoded } from "effect/rpc/RpcMessage"
import * as Schema from "effect/Schema"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { setFailed } from "../environment.ts"
import { Failure } from "../Failure.ts"
import { print, printEach } from "../output.ts"
import { parseRequest } from "./json.ts"
import { appOf, noAnswer, type ServerOptions } from "./server.ts"
import { requestText } from "./text.ts"

export interface RpcOptions extends ServerOptions {
  readonly tag: string | undefined
  readonly payload: string | undefined
  readonly json: boolean
}

const CLIENT_ID = 0
const REQUEST_ID = 1

const jsonCodec = codecFor(Schema.Json)
const jsonIn = Schema.decodeUnknownEffect(jsonCodec)
const exitIn = Schema.decodeUnknownEffect(codecFor(Schema.Exit(Schema.Json, Schema.Json, Schema.Json)))

const defectFailure = (tag: string, defect: unknown): Failure => {
  const message = (defect as { readonly message?: unknown } | null)?.message ?? defect
  const text = typeof message === "string" ? message : JSON.stringify(message)
  return new Failure({ message: `${quote(tag)} died: ${oneLine(String(text))}` })
}

const tagsOf = Effect.fnUntraced(function* (session: Session.Session, app: string) {
  if (dialectOf(session) !== "current") {
    const remedy = "Read its RpcGroup for the tags, and call it with an RpcClient, or upgrade it"
    return yield* new Failure({ message: `${quote(app)} is no RPC server of effect-ipc 0.3 or later. ${remedy}` })
  }
  return (yield* listRpcs(session)) ?? (yield* new Failure({ message: `${quote(app)} is closing; try again` }))
})

/** Sends the request, and gives the next answer and a way to reply. Closing the Scope interrupts the handler. */
const startCall = Effect.fnUntraced(function* (tag: string, json: unknown) {
  const protocol = yield* RpcClient.Protocol
  const answers = yield* Queue.unbounded<FromServerEncoded>()
  yield* Effect.forkScoped(protocol.run(CLIENT_ID, (answer) => Effect.asVoid(Queue.offer(answers, answer))))
  const send = (message: object): Effect.Effect<void, Error> =>
    Effect.suspend(() => protocol.send(CLIENT_ID, message as FromClientEncoded))
  const payload = (yield* Schema.encodeUnknownEffect(jsonCodec)(json)) as unknown as Body
  // With nothing expected, the server answers in JSON, as a stream or not.
  payload.expected = undefined
  yield* send({ _tag: "Request", id: REQUEST_ID, tag, payload, headers: [] })
  yield* Effect.addFinalizer(() => Effect.ignore(send({ _tag: "Interrupt", requestId: REQUEST_ID })))
  return { next: Queue.take(answers), acknowledge: send({ _tag: "Ack", requestId: REQUEST_ID }) }
})

/** What to print for the last answer. A stream's result is not printed. */
const resultOf = Effect.fnUntraced(function* (tag: string, answer: FromServerEncoded, wasStream: boolean) {
  if (answer._tag === "ClientProtocolError") return yield* new Failure({ message: answer.error.message })
  if (answer._tag !== "Exit") return yield* new Failure({ message: `the server sent an unexpected ${answer._tag}` })
  const exit = yield* exitIn(answer.exit)
  if (exit._tag === "Success") return wasStream ? [] : [exit.value]
  const died = exit.cause.reasons.find((reason) => reason._tag === "Die")
  if (died !== undefined) return yield* defectFailure(tag, died.defect)
  const errors = exit.cause.reasons.flatMap((reason) => (reason._tag === "Fail" ? [reason.error] : []))
  if (errors.length === 0) return yield* new Failure({ message: `${quote(tag)} was interrupted by its server` })
  yield* setFailed
  return errors
})

export const runRpc = Effect.fnUntraced(function* (options: RpcOptions): Effect.fn.Return<void, Error, Scope.Scope> {
  const { app, as, json, payload, tag } = options
  // Parsed first, so that the server never hears of a payload that is no JSON.
  const text = payload === undefined ? "null" : yield* requestText(payload === "-" ? undefined : payload)
  const value = yield* parseRequest(text, "payload")
  const deadline = performance.now() + options.timeout * 1000
  const inTime = <A, E, R>(effect: Effect.Effect<A, E, R>): Effect.Effect<A, E | Failure, R> =>
    Effect.timeoutOrElse(effect, {
      duration: Math.max(deadline - performance.now(), 0),
      orElse: () => noAnswer(options),
    })

  const client = yield* inTime(IpcClient.make(appOf(options), { as, channels: 0 }))
  const tags = yield* inTime(Effect.flatMap(client.session, (session) => tagsOf(session, app)))
  if (tag === undefined) return yield* print({ rpcs: tags }, json, ({ rpcs }) => rpcs.map(printable))
  // A list that was too long to send is empty.
  if (tags.length > 0 && !tags.includes(tag)) {
    const message = `${quote(app)} has no RPC ${quote(tag)}. It has: ${printable(tags.join(", "))}`
    return yield* new Failure({ message })
  }

  const protocol = yield* Layer.build(
    Layer.provide(IpcRpc.layerProtocolClient(), Layer.succeed(IpcClient.IpcClient, client)),
  )
  const call = yield* inTime(Effect.provideContext(startCall(tag, value), protocol))
  // The next chunk is asked for only once the last has been printed.
  const values = Stream.paginate(true, (isFirst) =>
    Effect.gen(function* () {
      const answer = yield* isFirst ? inTime(call.next) : Effect.andThen(call.acknowledge, call.next)
      if (answer._tag !== "Chunk") return [yield* resultOf(tag, answer, !isFirst), Option.none()] as const
      return [(yield* jsonIn(answer.values)) as ReadonlyArray<unknown>, Option.some(false)] as const
    }),
  )
  const show = (each: unknown): string =>
    JSON.stringify(each, undefined, json ? undefined : 2)
      .split("\n")
      .map(printable)
      .join("\n")
  yield* printEach(Stream.map(values, show))
}, Effect.scoped)
