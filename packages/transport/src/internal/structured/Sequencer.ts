import { StructuredError } from "#core"
import type { ChannelEnd } from "../../StructuredChannel.ts"
import { MessageReceiver } from "../message/MessageReceiver.ts"
import { closeDescriptors } from "../pipe/bytes.ts"
import type { Inlet } from "../pipe/Inlet.ts"
import type { Authenticator } from "./Authenticator.ts"
import type { Arrival, Backing } from "./backings/Backing.ts"
import { misusedSchema } from "./backings/metadata.ts"

export const dropArrival = ({ memory, descriptors }: Arrival): void => {
  memory?.end()
  closeDescriptors(descriptors)
}

interface Lane {
  readonly inlet: Inlet
  readonly receiver: MessageReceiver<Arrival>
  /** On two pipes, only messages with a descriptor use the second. */
  readonly needsDescriptor: boolean
  /** A message that overtook one on the other pipe. Each pipe is in order, so reading this one stops at it. */
  held: Arrival | undefined
}

/** Turns a channel's one or two pipes into one checked sequence of messages. */
export class Sequencer {
  readonly #lanes: ReadonlyArray<Lane>
  readonly #authenticator: Authenticator
  #nextId = 1

  constructor(inlets: ReadonlyArray<Inlet>, backing: Backing, authenticator: Authenticator) {
    this.#lanes = inlets.map((inlet, index) => ({
      inlet,
      receiver: new MessageReceiver(inlet, backing.decoder()),
      needsDescriptor: index === 1,
      held: undefined,
    }))
    this.#authenticator = authenticator
  }

  beginLook(looks = 1): void {
    for (const { receiver } of this.#lanes) receiver.beginLook(looks)
  }

  /** The next message or notice, if it is at hand. Throws a `ChannelEnd` if the peer broke the protocol. */
  next(): Arrival | undefined {
    const lanes = this.#lanes
    const arrival = this.#nextFrom(lanes[0]!)
    if (arrival !== undefined || lanes.length === 1) return arrival
    const other = this.#nextFrom(lanes[1]!)
    if (other !== undefined || lanes.some((lane) => lane.held === undefined)) return other
    throw misusedSchema(lanes[0]!.inlet.resource, `message ${this.#nextId} is missing`)
  }

  /** Asks to be notified of more. Spinning is for when someone waits. */
  listen(spin: boolean): void {
    for (const { inlet, held } of this.#lanes) {
      if (held !== undefined || inlet.failure !== undefined) continue
      if (spin) inlet.spin.wait()
      else inlet.spin.sleep()
    }
  }

  /** Why nothing more will come, once that is so. A close on one pipe can overtake messages on the other. */
  get end(): ChannelEnd | undefined {
    const lanes = this.#lanes
    if (lanes.length === 1) return lanes[0]!.inlet.failure
    const failures = lanes.map(({ inlet }) => inlet.failure)
    const broken = failures.find((failure) => failure !== undefined && failure._tag !== "ReceivesFinishedCannotReceive")
    if (broken !== undefined) for (const { inlet } of lanes) inlet.finish(broken)
    const waits = ({ inlet, held }: Lane): boolean =>
      held === undefined ? inlet.failure === undefined : held.id === this.#nextId
    if (lanes.some(waits)) return undefined
    if (broken !== undefined || lanes.every(({ held }) => held === undefined)) return broken ?? failures[0]
    return misusedSchema(lanes[0]!.inlet.resource, `message ${this.#nextId} is missing`)
  }

  discard(): void {
    for (const lane of this.#lanes) {
      lane.receiver.discard()
      if (lane.held !== undefined) dropArrival(lane.held)
      lane.held = undefined
    }
  }

  #nextFrom(lane: Lane): Arrival | undefined {
    // Held also while it is checked, so that `discard` finds it if a check fails.
    const arrival = (lane.held ??= lane.receiver.next())
    if (arrival === undefined) return undefined
    const { resource } = lane.inlet
    if (lane.needsDescriptor && arrival.descriptors === undefined) {
      throw new StructuredError.StructChannelInternalProtocolMismatchGotNoHndl({ resource })
    }
    if (arrival.id > this.#nextId && this.#lanes.length === 2 && this.#authenticator.peerMaySend) return undefined
    this.#authenticator.check(arrival)
    if (arrival.notice === undefined) {
      if (arrival.id !== this.#nextId) {
        throw misusedSchema(resource, `message ${arrival.id} came in place of ${this.#nextId}`)
      }
      this.#nextId++
    } else if (arrival.notice === null) {
      throw new StructuredError.StructChannelInternalProtocolInternalMsgTypeUnknown({ resource })
    } else if (arrival.originating === 0) {
      throw misusedSchema(resource, "a notice names no message")
    }
    lane.held = undefined
    return arrival
  }
}
