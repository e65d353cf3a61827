import { CapnpError } from "#capnp"
import { type SystemError, TransportError } from "#core"
import { catchThrown, OwnedHandle } from "#core/internal"
import type { StructuredChannel } from "#transport"
import { makePipe, openEndpoint, publish, type Token } from "#transport/internal"
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Queue from "effect/Queue"
import type * as Scope from "effect/Scope"
import type { SessionEnd } from "../Session.ts"
import { type Config, MAX_METADATA_BYTES } from "./config.ts"
import type { Line } from "./line.ts"
import { MasterBody } from "./masterSchema.ts"

export type MasterMessage = StructuredChannel.Message<MasterBody>

const MAX_MESSAGE_BYTES = 2 * MAX_METADATA_BYTES + 4096
/** Requests that we have not got to yet, beyond the init channels. An effect-ipc peer has at most 16 in flight. */
const MAX_BACKLOG = 256

/** A session's master channel. It is always read, and does not keep the process alive. */
export interface Master extends Pick<Line, "resource" | "tunnel" | "expectPings" | "hangUp"> {
  readonly channel: StructuredChannel.StructuredChannel<MasterBody>
  /** The next message that is not a response. */
  readonly next: Effect.Effect<MasterMessage, SessionEnd>
  /** Nil until the log-in is complete. */
  token(): Token
  /** Calls back once, when nothing more can arrive. */
  onEnd(listener: (end: SessionEnd) => void): void
  readonly abort: (end: StructuredChannel.ChannelEnd) => void
}

/** Over a line that needs no more greeting. */
export const openMaster = Effect.fnUntraced(function* (
  line: Line,
  role: "client" | "server",
  config: Config,
): Effect.fn.Return<Master, SystemError, Scope.Scope> {
  const { port, resource } = line
  const pipe = makePipe(port, port)
  const logIn = role === "client" ? { role } : { role, expect: "logInReq" }
  const endpoint = yield* Effect.orDie(openEndpoint(pipe, MasterBody, { logIn, maxMessageBytes: MAX_MESSAGE_BYTES }))
  const failure = line.startPings()
  if (failure !== undefined) return yield* failure
  if (role === "server") line.expectPings()

  const inbound = yield* Queue.bounded<MasterMessage, SessionEnd>(
    MAX_BACKLOG + config.channels + config.maxInitChannels,
  )
  const listeners: Array<(end: SessionEnd) => void> = [(end) => Queue.failCauseUnsafe(inbound, Cause.fail(end))]
  endpoint.onMessage = (message) => {
    if (Queue.offerUnsafe(inbound, message as unknown as MasterMessage)) return
    endpoint.abort(new TransportError.ProtocolViolation({ resource, detail: "it flooded the master channel" }))
  }
  endpoint.onEnd = (end) => listeners.forEach((listener) => listener(end))
  // It may have been read already, if this fiber was made to yield on the way here.
  for (const message of endpoint.inbox.rest.clear()) endpoint.onMessage(message)
  if (endpoint.inbox.end !== undefined) endpoint.onEnd(endpoint.inbox.end)
  return {
    resource,
    channel: publish(endpoint, pipe),
    next: Queue.take(inbound),
    token: () => endpoint.authenticator.token,
    onEnd: (listener) =>
      endpoint.inbox.end === undefined ? void listeners.push(listener) : listener(endpoint.inbox.end),
    expectPings: line.expectPings,
    tunnel: line.tunnel,
    abort: (end) => endpoint.abort(end),
    hangUp: line.hangUp,
  }
})

/** Moves a message's descriptor to the caller. */
export const takeDescriptor = ({ handle }: Pick<MasterMessage, "handle">): number | undefined =>
  handle instanceof OwnedHandle && handle.fd >= 0 ? handle.takeUnsafe() : undefined

/** Master messages are read lazily, so a bad pointer in one is thrown. This makes it a failure. */
export const catchMalformed = <A, E, R>(
  effect: Effect.Effect<A, E, R>,
): Effect.Effect<A, E | CapnpError.ReadError, R> =>
  catchThrown(
    effect,
    (thrown) => thrown instanceof CapnpError.MalformedMessage || thrown instanceof CapnpError.ReadLimitExceeded,
  )
