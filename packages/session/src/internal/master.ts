import { CapnpError } from "#capnp"
import { type SystemError, TransportError } from "#core"
import { catchThrown, OwnedHandle } from "#core/internal"
import type { StructuredChannel } from "#transport"
import { makePipe, openEndpoint, openSocketPort, publish, type Token } from "#transport/internal"
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Queue from "effect/Queue"
import * as Scope from "effect/Scope"
import type { SessionEnd } from "../Session.ts"
import { type Config, MAX_METADATA_BYTES } from "./config.ts"
import { MasterBody } from "./masterSchema.ts"

export type MasterMessage = StructuredChannel.Message<MasterBody>

const MAX_MESSAGE_BYTES = 2 * MAX_METADATA_BYTES + 4096
/** Requests that we have not got to yet, beyond the init channels. An effect-ipc peer has at most 16 in flight. */
const MAX_BACKLOG = 256

/** A session's master channel. It is always read, and does not keep the process alive. */
export interface Master {
  readonly resource: string
  readonly channel: StructuredChannel.StructuredChannel<MasterBody>
  /** The next message that is not a response. */
  readonly next: Effect.Effect<MasterMessage, SessionEnd>
  /** Nil until the log-in is complete. */
  token(): Token
  /** Calls back once, when nothing more can arrive. */
  onEnd(listener: (end: SessionEnd) => void): void
  readonly abort: (end: StructuredChannel.ChannelEnd) => void
  /** Starts the idle timer. A client waits with that for an answer: no ping comes before the server has accepted. */
  expectPings(): void
  /** Lets the peer know at once, and without a graceful close, that the session is over. */
  readonly hangUp: Effect.Effect<void>
}

/** Takes the descriptor. Call it uninterruptibly. */
export const openMaster = Effect.fnUntraced(function* (
  fd: number,
  role: "client" | "server",
  resource: string,
  config: Config,
): Effect.fn.Return<Master, SystemError, Scope.Scope> {
  const socketScope = yield* Scope.fork(yield* Effect.scope)
  const settings = { ...config.pipe, spinMillis: 0, endOnClose: true }
  const port = yield* Scope.provide(openSocketPort(fd, resource, settings), socketScope)
  const pipe = makePipe(port, port)
  const logIn = role === "client" ? { role } : { role, expect: "logInReq" }
  const endpoint = yield* Effect.orDie(openEndpoint(pipe, MasterBody, { logIn, maxMessageBytes: MAX_MESSAGE_BYTES }))
  const failure = port.outlet.startHeartbeat()
  if (failure !== undefined) return yield* failure
  const expectPings = (): void => {
    if (config.idleMillis < 2 ** 31) port.inlet.startIdleTimer(config.idleMillis)
  }
  if (role === "server") expectPings()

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
    expectPings,
    abort: (end) => endpoint.abort(end),
    hangUp: Scope.close(socketScope, Exit.fail("ended")),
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
