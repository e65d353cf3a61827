import type { Capnp } from "#capnp"
import type { ReadLimits } from "#capnp/internal"
import { TransportError } from "#core"
import { closeHandles, type HandleOwner, queueMicrotask, Waiters } from "#core/internal"
import { type Holdings } from "#shm/internal"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import type { ChannelEnd } from "../../StructuredChannel.ts"
import type { Inlet } from "../pipe/Inlet.ts"
import type { Outlet } from "../pipe/Outlet.ts"
import type { Port } from "../pipe/Port.ts"
import { Authenticator, type Start } from "./Authenticator.ts"
import type { Arrival, Backing } from "./backings/Backing.ts"
import type { Drift } from "./Drift.ts"
import { Outbox } from "./Outbox.ts"
import { Received } from "./Received.ts"
import { Mailbox } from "./routing/Mailbox.ts"
import { Mailboxes, type MailboxLimits } from "./routing/Mailboxes.ts"
import { Requests } from "./routing/Requests.ts"
import { UnexpectedResponses } from "./routing/UnexpectedResponses.ts"
import { dropArrival, Sequencer } from "./Sequencer.ts"

/** Enough to empty any pipe, yet a peer that keeps writing cannot hold up a close. */
const LAST_LOOKS = 128

const nothing = { id: 0, segments: [], memory: undefined, descriptors: undefined }

/** For the library's own channels, which no fiber waits on and so do not keep the process alive. */
export interface EndpointListener<T extends Capnp.Any> {
  /** Takes every message that is not a response, as it arrives. */
  onMessage(message: Received<T>): void
  onEnd(end: ChannelEnd): void
}

export interface EndpointConfig<T extends Capnp.Any> extends MailboxLimits {
  readonly type: T
  /** The pipe for blobs, and the pipe for descriptors if there is one. They may be the same. */
  readonly ports: readonly [Port, Port | undefined]
  readonly backing: Backing
  readonly start: Start
  readonly limits: ReadLimits
  readonly holdings: Holdings
  readonly drift: Drift
  readonly warn: (problem: string) => void
}

/** One end of a structured channel: it reads its pipes as input arrives, and routes each message. */
export class Endpoint<T extends Capnp.Any> {
  readonly resource: string
  readonly type: T
  readonly limits: ReadLimits
  readonly backing: Backing
  readonly authenticator: Authenticator
  readonly drift: Drift
  readonly mailboxes: Mailboxes<T>
  readonly requests: Requests<T> = new Requests(this)
  readonly unexpected: UnexpectedResponses<T> = new UnexpectedResponses()
  readonly outbox: Outbox<T>
  readonly handles: HandleOwner = new Set()

  readonly #holdings: Holdings
  readonly #inlets: ReadonlyArray<Inlet>
  readonly #outlets: ReadonlyArray<Outlet>
  readonly #sequencer: Sequencer
  readonly #enders = new Waiters()
  /** Has messages that its fibers have not been woken for. */
  #filling: Mailbox<T> | undefined = undefined
  #listener: EndpointListener<T> | undefined = undefined
  #isReading = false
  #isAwaited = false

  constructor(config: EndpointConfig<T>) {
    const { type, ports, backing } = config
    const [blobs, handles] = ports
    const distinct = handles === undefined || handles.inlet === blobs.inlet ? [blobs] : [blobs, handles]
    this.resource = blobs.inlet.resource
    this.type = type
    this.limits = config.limits
    this.backing = backing
    this.drift = config.drift
    this.#holdings = config.holdings
    this.authenticator = new Authenticator(config.start, this.resource)
    this.#inlets = distinct.map(({ inlet }) => inlet)
    this.#outlets = distinct.map(({ outlet }) => outlet)
    this.#sequencer = new Sequencer(this.#inlets, backing, this.authenticator)
    const read = (): void => this.read()
    const onDoubt = (id: number, tag: number): void => {
      this.drift.doubt(id, tag)
      if (this.drift.isSettled) queueMicrotask(read)
    }
    const { authenticator, drift } = this
    this.outbox = new Outbox(type, [blobs.outlet, handles?.outlet], {
      backing,
      authenticator,
      drift,
      onDoubt,
      lastId: 0,
    })
    this.mailboxes = new Mailboxes(
      config,
      () => this.listen(),
      () => queueMicrotask(read),
      config.warn,
    )
    for (const inlet of this.#inlets) inlet.consumer = read
    queueMicrotask(read)
  }

  readonly awaitEnd: Effect.Effect<ChannelEnd> = Effect.map(
    this.#enders.waitUnless(() => this.mailboxes.end !== undefined),
    () => this.mailboxes.end!,
  )

  /** It also hears of what has been read already, as happens if the fiber that opened this was made to yield. */
  setListener(listener: EndpointListener<T>): void {
    const { end, rest } = this.mailboxes
    this.#listener = listener
    for (const message of rest.clear()) listener.onMessage(message)
    if (end !== undefined) listener.onEnd(end)
  }

  /** Someone now waits for a message, which makes spinning worthwhile. */
  listen(): void {
    if (this.#isReading) this.#isAwaited = true
    else if (this.mailboxes.end === undefined && !this.mailboxes.isFull) this.#sequencer.listen(true)
  }

  /** `listen`, for the response to a lone request. */
  expectAnswer(): void {
    const blobs = this.#inlets[0]!
    if (this.mailboxes.end === undefined && !this.mailboxes.isFull) blobs.spin.expectAnswer()
    if (this.#inlets.length > 1) this.listen()
  }

  /** Routes the messages that are at hand. It runs their fibers, so never call it from one that holds a lock. */
  read(): void {
    const { mailboxes } = this
    if (this.#isReading || mailboxes.end !== undefined) return
    this.#isReading = true
    this.#isAwaited = false
    const broken = this.#routeAll()
    if (this.drift.hasVerdicts) this.#failRefusedRequests()
    this.#wakeFilled()
    this.#isReading = false
    if (mailboxes.end !== undefined) return
    if (broken !== undefined) return this.abort(broken)
    const end = this.#sequencer.end
    if (end !== undefined) return this.#finish(end)
    if (!mailboxes.isFull) this.#sequencer.listen(this.#isAwaited || this.requests.size > 0)
    else if (this.#inlets.some((inlet) => inlet.isEnding)) mailboxes.makeRoomForTheRest()
  }

  /** Ends both directions, because the peer broke the protocol. */
  abort(end: ChannelEnd): void {
    const { resource } = this
    for (const outlet of this.#outlets) {
      outlet.fail(new TransportError.LowLvlTransportHosedCannotSend({ resource, detail: end.message }))
    }
    this.#finish(end)
  }

  /** Fails every wait, and ends every message, whether it was taken, waiting, or still in a pipe. */
  close(): void {
    const closed = new TransportError.ObjectShutdownAbortedCompletionHandler({ resource: this.resource })
    this.outbox.sender.close(closed)
    if (this.mailboxes.end === undefined) this.#returnUnread()
    this.mailboxes.endAll()
    this.#finish(closed)
    this.mailboxes.end = closed
    this.#holdings.endAll()
    closeHandles(this.handles)
  }

  #returnUnread(): void {
    try {
      this.#sequencer.beginLook(LAST_LOOKS)
      do {
        for (let arrival; (arrival = this.#sequencer.next()) !== undefined;) dropArrival(arrival)
      } while (this.#inlets.some((inlet) => !inlet.peek() && inlet.poll()))
    } catch {
      // What cannot be read goes back to the peer with the session.
    }
  }

  #finish(end: ChannelEnd): void {
    if (this.mailboxes.end !== undefined) return
    this.mailboxes.end = end
    this.#sequencer.discard()
    for (const inlet of this.#inlets) inlet.discard()
    this.mailboxes.finish(end)
    this.requests.failAll(end)
    this.unexpected.finish()
    this.#enders.wakeAll()
    this.#listener?.onEnd(end)
  }

  #routeAll(): ChannelEnd | undefined {
    const { mailboxes } = this
    const sequencer = this.#sequencer
    sequencer.beginLook()
    while (mailboxes.end === undefined && !mailboxes.isFull) {
      let arrival: Arrival | undefined
      let message: Received<T> | undefined
      try {
        if ((arrival = sequencer.next()) === undefined) break
        if (arrival.notice === undefined) {
          message = new Received(this, arrival)
          this.authenticator.checkKind(message.kind)
        }
      } catch (thrown) {
        if (message !== undefined) message.end()
        else if (arrival !== undefined) dropArrival(arrival)
        return Predicate.hasProperty(thrown, "_tag")
          ? (thrown as ChannelEnd)
          : new TransportError.ProtocolViolation({ resource: this.resource, detail: String(thrown) })
      }
      if (message !== undefined) {
        this.#route(message, arrival.originating)
      } else {
        dropArrival(arrival)
        this.unexpected.report({ _tag: "Remote", id: arrival.originating, text: arrival.notice! })
      }
    }
    return undefined
  }

  #route(message: Received<T>, originating: number): void {
    if (originating === 0 && this.#listener !== undefined) return this.#listener.onMessage(message)
    // A response must not overtake the messages before it, and their handlers may abandon its request.
    if (originating !== 0 && this.requests.find(originating) !== this.#filling) this.#wakeFilled()
    const target = originating === 0 ? this.mailboxes.mailboxFor(message) : this.requests.find(originating)
    if (target instanceof Mailbox) {
      target.push(message)
      if (target === this.mailboxes.rest) this.mailboxes.neglect.watch()
      if (target !== this.#filling) this.#wakeFilled()
      this.#filling = target
    } else if (target !== undefined) {
      this.requests.answer(target, message)
    } else if (this.requests.wasAbandoned(originating)) {
      message.end()
    } else if (message.mismatch !== undefined) {
      this.drift.report(message.mismatch, "an unexpected response was dropped")
    } else {
      this.outbox.notice(message.id)
      this.unexpected.report({ _tag: "Local", message })
    }
  }

  /** No response will come to these, so each gets a stand-in that fails it. */
  #failRefusedRequests(): void {
    for (const [id, mismatch] of this.drift.takeVerdicts()) {
      if (this.requests.find(id) === undefined) continue
      this.#route(new Received(this, nothing, { mismatch, kind: undefined }), id)
    }
  }

  #wakeFilled(): void {
    const mailbox = this.#filling
    this.#filling = undefined
    mailbox?.wake()
  }
}
