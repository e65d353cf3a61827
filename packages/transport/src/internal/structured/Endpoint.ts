import type { Capnp } from "#capnp"
import type { ReadLimits } from "#capnp/internal"
import { TransportError } from "#core"
import { closeHandles, type HandleOwner, Waiters } from "#core/internal"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import type { ChannelEnd, SendError, SendOptions } from "../../StructuredChannel.ts"
import type { Inlet } from "../pipe/Inlet.ts"
import type { Outlet } from "../pipe/Outlet.ts"
import type { Port } from "../pipe/Port.ts"
import { Authenticator, type Start } from "./Authenticator.ts"
import type { Arrival, Backing } from "./Backing.ts"
import { Inbox, type InboxLimits } from "./Inbox.ts"
import { dropArrival, Intake } from "./Intake.ts"
import { Mailbox } from "./Mailbox.ts"
import { negotiationBlob } from "./metadata.ts"
import { Outbox } from "./Outbox.ts"
import type { Pin } from "./Pin.ts"
import { Received } from "./Received.ts"
import { Requests } from "./Requests.ts"
import { Strays } from "./Strays.ts"

/** Enough to empty any pipe, yet a peer that keeps writing cannot hold up a close. */
const LAST_LOOKS = 128

export interface EndpointConfig extends InboxLimits {
  readonly type: Capnp.Any
  /** The pipe for blobs, and the pipe for descriptors if there is one. They may be the same. */
  readonly ports: readonly [Port, Port | undefined]
  readonly backing: Backing
  readonly start: Start
  readonly limits: ReadLimits
}

/** One end of a structured channel: it reads its pipes as input arrives, and routes each message. */
export class Endpoint {
  readonly resource: string
  readonly type: Capnp.Any
  readonly limits: ReadLimits
  readonly backing: Backing
  readonly authenticator: Authenticator
  readonly inbox: Inbox
  readonly requests: Requests = new Requests(this)
  readonly strays: Strays = new Strays()
  readonly pins = new Set<Pin>()
  readonly handles: HandleOwner = new Set()
  /**
   * If set, it takes every message that is not a response, as it arrives. This is for the library's own channels,
   * which no fiber waits on and so do not keep the process alive.
   */
  onMessage: ((message: Received) => void) | undefined = undefined
  onEnd: ((end: ChannelEnd) => void) | undefined = undefined

  readonly #inlets: ReadonlyArray<Inlet>
  readonly #outlets: ReadonlyArray<Outlet>
  readonly #intake: Intake
  readonly #outbox: Outbox
  readonly #enders = new Waiters()
  /** Has messages that its fibers have not been woken for. */
  #filling: Mailbox | undefined = undefined
  #isReading = false
  #isAwaited = false

  constructor(config: EndpointConfig) {
    const { type, ports, backing } = config
    const [blobs, handles] = ports
    const distinct = handles === undefined || handles.inlet === blobs.inlet ? [blobs] : [blobs, handles]
    this.resource = blobs.inlet.resource
    this.type = type
    this.limits = config.limits
    this.backing = backing
    this.authenticator = new Authenticator(config.start, this.resource)
    this.#inlets = distinct.map(({ inlet }) => inlet)
    this.#outlets = distinct.map(({ outlet }) => outlet)
    this.#intake = new Intake(this.#inlets, backing, this.authenticator)
    this.#outbox = new Outbox(type, [blobs.outlet, handles?.outlet], backing, this.authenticator)
    const read = (): void => this.read()
    this.inbox = new Inbox(
      config,
      () => this.listen(),
      () => queueMicrotask(read),
    )
    for (const inlet of this.#inlets) inlet.consumer = read
    for (const outlet of backing.negotiates ? this.#outlets.toReversed() : []) {
      outlet.write(negotiationBlob, 0, negotiationBlob.length)
      outlet.flush()
    }
    queueMicrotask(read)
  }

  readonly awaitEnd: Effect.Effect<ChannelEnd> = Effect.map(
    this.#enders.waitUnless(() => this.inbox.end !== undefined),
    () => this.inbox.end!,
  )

  post<A, E>(
    content: unknown,
    originating: number,
    options: SendOptions | undefined,
    again: (content: unknown) => Effect.Effect<A, E>,
  ): number | Effect.Effect<A, E | SendError> {
    return this.#outbox.post(content, originating, options, again)
  }

  send(content: unknown, originating: number, options?: SendOptions): Effect.Effect<void, SendError> {
    return Effect.suspend(() => {
      const id = this.#outbox.post(content, originating, options, (what) => this.send(what, originating, options))
      return typeof id === "number" ? Effect.void : id
    })
  }

  /** Someone now waits for a message, which makes spinning worthwhile. */
  listen(): void {
    if (this.#isReading) this.#isAwaited = true
    else if (this.inbox.end === undefined && !this.inbox.isFull) this.#intake.listen(true)
  }

  /** Routes the messages that are at hand. It runs their fibers, so never call it from one that holds a lock. */
  read(): void {
    const { inbox } = this
    if (this.#isReading || inbox.end !== undefined) return
    this.#isReading = true
    this.#isAwaited = false
    const broken = this.#routeAll()
    this.#wakeFilled()
    this.#isReading = false
    if (inbox.end !== undefined) return
    if (broken !== undefined) return this.abort(broken)
    const end = this.#intake.end
    if (end !== undefined) return this.#finish(end)
    if (!inbox.isFull) this.#intake.listen(this.#isAwaited || this.requests.size > 0)
    else if (this.#inlets.some((inlet) => inlet.isEnding)) inbox.makeRoomForTheRest()
  }

  /** Ends both directions, because the peer broke the protocol. */
  abort(end: ChannelEnd): void {
    const { resource } = this
    for (const outlet of this.#outlets) {
      outlet.fail(new TransportError.LowLvlTransportHosedCannotSend({ resource, detail: end.message }))
    }
    this.#finish(end)
  }

  /** Fails every wait, and releases every message, whether it was taken, waiting, or still in a pipe. */
  close(): void {
    const closed = new TransportError.ObjectShutdownAbortedCompletionHandler({ resource: this.resource })
    this.#outbox.closed = closed
    if (this.inbox.end === undefined) this.#returnUnread()
    this.inbox.releaseAll()
    this.#finish(closed)
    this.inbox.end = closed
    for (const pin of this.pins) pin.release()
    closeHandles(this.handles)
  }

  #returnUnread(): void {
    try {
      this.#intake.beginLook(LAST_LOOKS)
      do {
        for (let arrival; (arrival = this.#intake.next()) !== undefined;) dropArrival(arrival)
      } while (this.#inlets.some((inlet) => !inlet.peek() && inlet.poll()))
    } catch {
      // What cannot be read goes back to the peer with the session.
    }
  }

  #finish(end: ChannelEnd): void {
    if (this.inbox.end !== undefined) return
    this.inbox.end = end
    this.#intake.discard()
    for (const inlet of this.#inlets) inlet.discard()
    this.inbox.finish(end)
    this.requests.failAll(end)
    this.strays.finish()
    this.#enders.wakeAll()
    this.onEnd?.(end)
  }

  #routeAll(): ChannelEnd | undefined {
    const { inbox } = this
    const intake = this.#intake
    intake.beginLook()
    while (inbox.end === undefined && !inbox.isFull) {
      let arrival: Arrival | undefined
      let message: Received | undefined
      try {
        if ((arrival = intake.next()) === undefined) break
        if (arrival.notice === undefined) this.authenticator.checkKind((message = new Received(this, arrival)).kind)
      } catch (thrown) {
        if (message !== undefined) message.releaseUnsafe()
        else if (arrival !== undefined) dropArrival(arrival)
        return Predicate.hasProperty(thrown, "_tag")
          ? (thrown as ChannelEnd)
          : new TransportError.ProtocolViolation({ resource: this.resource, detail: String(thrown) })
      }
      if (message !== undefined) {
        this.#route(message, arrival.originating)
      } else {
        dropArrival(arrival)
        this.strays.report({ _tag: "Remote", id: arrival.originating, text: arrival.notice! })
      }
    }
    return undefined
  }

  #route(message: Received, originating: number): void {
    if (originating === 0 && this.onMessage !== undefined) return this.onMessage(message)
    // A response must not overtake the messages before it, and their handlers may abandon its request.
    if (originating !== 0 && this.requests.find(originating) !== this.#filling) this.#wakeFilled()
    const target = originating === 0 ? this.inbox.mailboxFor(message) : this.requests.find(originating)
    if (target instanceof Mailbox) {
      target.push(message)
      if (target !== this.#filling) this.#wakeFilled()
      this.#filling = target
    } else if (target !== undefined) {
      this.requests.answer(originating, target, message)
    } else if (this.requests.wasAbandoned(originating)) {
      message.releaseUnsafe()
    } else {
      this.#outbox.notice(message.id)
      this.strays.report({ _tag: "Local", message })
    }
  }

  #wakeFilled(): void {
    const mailbox = this.#filling
    this.#filling = undefined
    mailbox?.wake()
  }
}
