// The client's side of RPC: which channel a call goes out on, and what becomes of it when that channel ends.
import { TransportError } from "#core"
import { CallsInFlight, Counters, inBackground, within } from "#core/internal"
import { keepArray, type LendingArena, releaseShared } from "#shm/internal"
import type { Pipe } from "#transport"
import type { Posted } from "#transport/link"
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import type { RpcClientError } from "effect/rpc/RpcClientError"
import type * as Scope from "effect/Scope"
import type { Client } from "../../IpcClient.ts"
import { ServerClosing } from "../../IpcRpc.ts"
import type { OpenChannelError, Session } from "../../Session.ts"
import { type Reconnect, reconnectorOf } from "../reconnecting.ts"
import { ClientConnection, refusalOf } from "./ClientConnection.ts"
import { defectIn } from "./codec/codecFor.ts"
import type { ConnectionHooks } from "./ConnectionHooks.ts"
import { dialectOf } from "./dialect.ts"
import type { Message, Request, RequestId } from "./envelope.ts"
import { type Call, clientError, PendingCalls, type Progress, repeatedId } from "./PendingCalls.ts"
import { type Limits, openWire } from "./wire.ts"

/** How long a session gets to end, after its server has closed a channel that it never served. */
const SESSION_END_MILLIS = 5000

const sessionEnds: ReadonlyArray<OpenChannelError["_tag"]> = [
  "ConnectionLost",
  "LowLvlTransportHosedCannotSend",
  "LowLvlTransportHosedCannotReceive",
  "ReceivesFinishedCannotReceive",
  "ReceiverIdleTimeout",
  "SessionFinished",
]

const USE_RECONNECT = "To go on after its server restarts, give the client the `reconnect` option"

const isStream = ({ payload }: Request): boolean => payload.expected?.shape === "stream"

interface ClientCall extends Call {
  /** Where it was sent, and how that went. Undefined while it waits for a channel. */
  channel: Channel | undefined
  posted: Posted<Pipe.SendError> | undefined
  /** Whether its large arrays are copies that this made, to send them later as they were. */
  ownsArrays: boolean
}

interface Channel {
  readonly session: Session
  readonly connection: ClientConnection
  /** The calls that were sent on it and have had no last answer, in order. */
  readonly calls: CallsInFlight<RequestId, ClientCall>
  /** In this order. Only a channel that is `open` is sent calls. */
  state: "opening" | "open" | "closing"
}

export interface Settings {
  readonly client: Client
  readonly limits: Limits
  /** Its channels close with it. */
  readonly scope: Scope.Scope
  /** What they are read in, whoever opens them. */
  readonly context: Context.Context<never>
  /** For the copies of arrays. They are lent from there, so that sending them takes no second copy. */
  readonly arena: LendingArena | undefined
  readonly hooks: ConnectionHooks | undefined
}

export class ClientProtocol {
  readonly calls = new PendingCalls<ClientCall>((call) => this.#interrupt(call))
  readonly #settings: Settings
  readonly #forceReconnect: Reconnect | undefined
  /** Not shown itself. The rows of the unsent calls close with it. */
  readonly #counters = new Counters("calls")
  /** In the order in which they were made. There are none while a channel is open. */
  readonly #unsent = new CallsInFlight<ClientCall, ClientCall>(this.#counters, "queued")
  #open: Channel | undefined = undefined
  #isOpening = false
  /** The last session whose server said that it is closing. */
  #closing: Session | undefined = undefined
  #closed: Error | undefined = undefined

  constructor(settings: Settings) {
    this.#settings = settings
    this.#forceReconnect = reconnectorOf(settings.client)
  }

  /** Takes the message at once. Gives the error of a request that cannot be sent. */
  send(clientId: number, message: Message): RpcClientError | undefined {
    if (message._tag === "Request") {
      const refusal = this.#closed ?? this.#request(clientId, message)
      return refusal && clientError(refusal, "did not run")
    }
    const call = "requestId" in message ? this.calls.find(clientId, message.requestId) : undefined
    if (call !== undefined && message._tag === "Interrupt") this.calls.interrupt(call)
    else call?.channel?.connection.send(message)
    return undefined
  }

  /** Starts to open a channel, unless there is one. */
  connect(): void {
    if (this.#open !== undefined || this.#isOpening || this.#closed !== undefined) return
    this.#isOpening = true
    const { context, scope } = this.#settings
    Fiber.runIn(Effect.runForkWith(context)(inBackground(this.#runChannel())), scope)
  }

  /** Refuses later calls, and fails those that wait for a channel. */
  close(): Effect.Effect<void> {
    this.#closed = new TransportError.ObjectShutdownAbortedCompletionHandler({ resource: "the RPC client's protocol" })
    this.#counters.close()
    return this.#failAll(this.#unsent.values(), this.#closed, "did not run")
  }

  #request(clientId: number, request: Request): Error | undefined {
    if (this.calls.find(clientId, request.id) !== undefined) return repeatedId("the RPC client")
    const call: ClientCall = {
      clientId,
      request,
      isAwaited: false,
      channel: undefined,
      posted: undefined,
      ownsArrays: false,
    }
    const channel = this.#open
    if (channel === undefined || this.#forceReconnect !== undefined) this.#copyArrays(call)
    this.calls.add(call)
    if (channel === undefined) {
      this.#keepUnsent(call)
      this.connect()
      return undefined
    }
    const refusal = this.#transmit(call, channel)
    if (refusal !== undefined) this.calls.interrupt(call)
    return refusal
  }

  #transmit(call: ClientCall, channel: Channel): Error | undefined {
    const { calls, connection } = channel
    const { request } = call
    if (calls.has(request.id)) return repeatedId(connection.link.resource)
    const posted = connection.send(request)
    const refusal = refusalOf(posted)
    if (refusal !== undefined) return refusal
    call.channel = channel
    call.posted = posted
    if (request.isNotification === true) this.calls.remove(call)
    else calls.add(request.id, call, request.tag, isStream(request))
    if (calls.size === 1) connection.link.expect()
    if (this.#forceReconnect === undefined) this.#releaseArrays(call)
    return undefined
  }

  #keepUnsent(call: ClientCall): void {
    this.#unsent.add(call, call, call.request.tag, isStream(call.request))
  }

  #copyArrays(call: ClientCall): void {
    const { payload } = call.request
    if (payload.attached === undefined) return
    payload.attached = payload.attached.map((array) => keepArray(array, this.#settings.arena))
    call.ownsArrays = true
  }

  #releaseArrays(call: ClientCall): void {
    const { payload } = call.request
    if (call.ownsArrays) payload.attached!.forEach(releaseShared)
    call.ownsArrays = false
    payload.attached = undefined
  }

  /** Takes a call off its channel. True if its request had yet to leave this process. */
  #detach(call: ClientCall): boolean {
    const { channel, posted } = call
    channel?.calls.delete(call.request.id)
    call.channel = call.posted = undefined
    return channel === undefined || (posted?._tag === "Waiting" && posted.withdraw())
  }

  #interrupt(call: ClientCall): void {
    const { channel } = call
    this.#unsent.delete(call)
    if (!this.#detach(call)) channel!.connection.send({ _tag: "Interrupt", requestId: call.request.id })
    this.#releaseArrays(call)
  }

  /** All are taken out first, since a caller that is told may call again at once. */
  #failAll(calls: Iterable<ClientCall>, error: Error, progress: Progress, remedy?: string): Effect.Effect<void> {
    const failed = [...calls].map((call) => {
      this.#unsent.delete(call)
      const wasSent = !this.#detach(call)
      this.#releaseArrays(call)
      return [call, wasSent ? progress : "did not run"] as const
    })
    return Effect.uninterruptible(
      Effect.forEach(failed, ([call, how]) => this.calls.fail(call, error, how, remedy), { discard: true }),
    )
  }

  /** One channel, from the wait for a session to its end. */
  #runChannel(): Effect.Effect<void> {
    let channel: Channel | undefined
    const openAndRead = Effect.gen({ self: this }, function* () {
      const session = yield* this.#settings.client.session
      if (session === this.#closing) {
        return this.#forceReconnect === undefined
          ? yield* new ServerClosing({ server: session.serverApp })
          : yield* Effect.yieldNow
      }
      const opened = yield* Effect.result(session.openChannel())
      if (opened._tag === "Failure") {
        return yield* sessionEnds.includes(opened.failure._tag) ? session.ended : Effect.fail(opened.failure)
      }
      const connection = new ClientConnection(
        yield* openWire(opened.success, this.#settings.limits),
        dialectOf(session),
      )
      const calls = new CallsInFlight<RequestId, ClientCall>(connection.link.counters, "client")
      channel = { session, connection, calls, state: "opening" }
      const end = yield* this.#read(channel)
      // It has carried nothing, so the calls can wait for the next session.
      if (channel.state === "opening") yield* within(session.ended, SESSION_END_MILLIS, () => Effect.fail(end))
    })
    const next = (error?: Error): Effect.Effect<void> => {
      if (channel !== undefined && channel.state !== "opening") {
        if (this.#settings.hooks === undefined) return Effect.void
        return Effect.map(channel.session.ended, () => this.connect())
      }
      if (error === undefined) return Effect.andThen(Effect.yieldNow, () => this.#runChannel())
      this.#isOpening = false
      const lacksReconnect = this.#forceReconnect === undefined && sessionEnds.some((tag) => tag === error.name)
      return this.#failAll(this.#unsent.values(), error, "did not run", lacksReconnect ? USE_RECONNECT : undefined)
    }
    return Effect.scoped(openAndRead).pipe(
      Effect.catchDefect((defect) => Effect.fail(defect instanceof Error ? defect : new Error(String(defect)))),
      Effect.matchEffect({ onSuccess: () => next(), onFailure: next }),
    )
  }

  /** Gives why the channel ended, once its calls have failed. */
  #read(channel: Channel): Effect.Effect<Error> {
    const { connection } = channel
    const { resource } = connection.link
    const lose = (error: Error): Effect.Effect<void> => {
      this.#stopUsing(channel)
      if (this.#forceReconnect !== undefined && this.#closed === undefined) {
        this.#sendLater(channel, ({ posted }) => posted?._tag === "Waiting" && posted.isQueued)
      }
      return this.#failAll(channel.calls.values(), error, "may have run")
    }
    // A server of version 1 does not say when it is ready.
    const start = connection.dialect === "current" ? Effect.void : Effect.suspend(() => this.#startUsing(channel))
    return start.pipe(
      Effect.andThen(connection.forEach((message) => this.#receive(channel, message))),
      // As for a defect that cannot be decoded.
      Effect.catchDefect((defect) =>
        Effect.fail(new TransportError.ProtocolViolation({ resource, detail: String(defect) })),
      ),
      Effect.flip,
      Effect.tap(lose),
      Effect.onInterrupt(() => lose(new TransportError.ObjectShutdownAbortedCompletionHandler({ resource }))),
    )
  }

  #receive(channel: Channel, message: Message): Effect.Effect<void> {
    switch (message._tag) {
      case "Exit":
      case "Chunk": {
        const call = channel.calls.get(message.requestId)
        if (call === undefined) return Effect.void
        if (message._tag === "Exit") channel.calls.delete(message.requestId)
        this.#releaseArrays(call)
        return this.calls.answer(call, message)
      }
      case "Defect": {
        // It ends every call on this channel, though the server goes on with the others until it is told.
        const died = Exit.die(defectIn(message.defect))
        const calls = [...channel.calls.values()]
        for (const call of calls) this.#interrupt(call)
        return Effect.forEach(calls, (call) => this.calls.end(call, died), { discard: true })
      }
      case "Rpcs":
        return channel.state === "opening" ? this.#startUsing(channel) : Effect.void
      case "Closing":
        return channel.state === "closing" ? Effect.void : this.#moveOn(channel, new Set(message.begun))
      default:
        return Effect.void
    }
  }

  #startUsing(channel: Channel): Effect.Effect<void> {
    channel.state = "open"
    this.#open = channel
    this.#isOpening = false
    const refused: Array<readonly [ClientCall, Error]> = []
    for (const call of this.#unsent.values()) {
      const refusal = this.#transmit(call, channel)
      if (refusal !== undefined) refused.push([call, refusal])
    }
    this.#unsent.clear()
    this.#settings.hooks?.connected()
    return Effect.forEach(refused, ([call, error]) => this.#failAll([call], error, "did not run"), { discard: true })
  }

  #stopUsing(channel: Channel): void {
    if (this.#open !== channel) return
    this.#open = undefined
    this.#settings.hooks?.disconnected()
  }

  /** The calls that a closing server has begun stay on its channel. The others go to the next server, if there is one. */
  #moveOn(channel: Channel, begun: ReadonlySet<RequestId>): Effect.Effect<void> {
    const { session } = channel
    if (channel.state === "opening") this.#isOpening = false
    channel.state = "closing"
    this.#closing = session
    channel.connection.send({ _tag: "Eof" })
    this.#forceReconnect?.(session)
    this.#stopUsing(channel)
    this.#sendLater(channel, ({ request }) => !begun.has(request.id))
    if (this.#settings.hooks !== undefined) this.connect()
    return Effect.void
  }

  /** Moves calls that the channel's server has not begun, and never will, to the next channel. */
  #sendLater(channel: Channel, isUnbegun: (call: ClientCall) => boolean): void {
    const unbegun = [...channel.calls.values()].filter(isUnbegun)
    for (const call of unbegun) this.#detach(call)
    const later = [...this.#unsent.values()]
    this.#unsent.clear()
    for (const call of [...unbegun, ...later]) this.#keepUnsent(call)
    if (this.#unsent.size > 0) this.connect()
  }
}
