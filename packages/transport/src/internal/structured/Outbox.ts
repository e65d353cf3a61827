import { type Capnp, CapnpError } from "#capnp"
import { copyMessage, MessageReader, noLimits, writeRoot } from "#capnp/internal"
import * as Effect from "effect/Effect"
import type { SendError, SendOptions } from "../../StructuredChannel.ts"
import { closeDescriptors, type Descriptors } from "../pipe/bytes.ts"
import { invalid } from "../pipe/options.ts"
import { type Outlet, whenReady } from "../pipe/Outlet.ts"
import { duplicateAll, type Outlets } from "../pipe/sender.ts"
import { shouldYield, spend } from "../pipe/turn.ts"
import type { Authenticator } from "./Authenticator.ts"
import type { Backing } from "./Backing.ts"
import { Built, failWithThrown } from "./Built.ts"
import { Draft } from "./Draft.ts"
import { Received } from "./Received.ts"

type Handles = NonNullable<SendOptions["handles"]>

const handlesOf = (options: SendOptions | undefined): Handles | undefined => {
  if (options === undefined) return undefined
  const { handle, handles } = options
  if (handle !== undefined) return [handle, ...(handles ?? [])]
  return handles?.length === 0 ? undefined : handles
}

/** Reads what has been built so far. */
const readerOf = ({ builder }: Draft): MessageReader =>
  new MessageReader(
    Array.from({ length: builder.segmentCount }, (_, index) => {
      const region = builder.region(index)
      const { data, bytes, start } = region
      return { data, bytes, start, length: builder.used(index), view: region.view.bind(region) }
    }),
    noLimits,
  )

/** The sending half of a structured channel. */
export class Outbox {
  /** Set when the channel's Scope closes, which its pipes may outlive. */
  closed: SendError | undefined = undefined
  readonly #type: Capnp.Any
  readonly #outlets: Outlets
  readonly #backing: Backing
  readonly #authenticator: Authenticator
  #lastId = 0

  constructor(type: Capnp.Any, outlets: Outlets, backing: Backing, authenticator: Authenticator) {
    this.#type = type
    this.#outlets = outlets
    this.#backing = backing
    this.#authenticator = authenticator
  }

  /**
   * Sends now and returns the message's id. Or else it has sent nothing, and returns an Effect that fails, or that
   * waits and then calls `again` with what is to be sent.
   */
  post<A, E>(
    content: unknown,
    originating: number,
    options: SendOptions | undefined,
    again: (content: unknown) => Effect.Effect<A, E>,
  ): number | Effect.Effect<A, E | SendError> {
    const handles = handlesOf(options)
    const outlet = this.#outlets[handles === undefined ? 0 : 1]
    if (outlet === undefined || (handles !== undefined && handles.length > outlet.maxDescriptors)) {
      const detail = `a message on this channel can carry ${outlet?.maxDescriptors ?? 0} descriptors`
      return invalid(this.#outlets[0].resource, detail)
    }
    if (shouldYield()) return Effect.flatMap(Effect.yieldNow, () => again(content))
    if (!outlet.isReady) return Effect.suspend(() => whenReady(outlet, () => again(content)))
    const refusal = this.closed ?? outlet.refusal
    if (refusal !== undefined) return Effect.fail(refusal)
    if (!this.#authenticator.maySend(originating)) return invalid(outlet.resource, "the log-in is not complete")

    let temporary: Draft | undefined
    try {
      const draft = this.#asItIs(content) ?? this.#fill((temporary = this.#backing.draft()), content)
      const preparing = this.#backing.prepare(draft)
      if (preparing === undefined) return this.#write(outlet, draft, originating, handles)
      const kept = temporary
      temporary = undefined
      const retry = Effect.flatMap(preparing, () => again(draft))
      return kept === undefined
        ? retry
        : Effect.ensuring(
            retry,
            Effect.sync(() => kept.release()),
          )
    } catch (thrown) {
      const relief = this.#backing.relief?.(thrown)
      return relief === undefined ? failWithThrown(thrown) : Effect.flatMap(relief, () => again(content))
    } finally {
      temporary?.release()
    }
  }

  /** Tells the peer that nobody awaited its message `id`. Dropped if it would have to wait. */
  notice(id: number): void {
    const [outlet] = this.#outlets
    if (!outlet.isReady || outlet.refusal !== undefined) return
    const envelope = { id: 0, originating: id, token: this.#authenticator.token, notice: `message ${id}` }
    try {
      if (this.#backing.prepare(undefined) !== undefined) return
      this.#backing.write(outlet, envelope, undefined, undefined)
      outlet.flush()
    } catch {
      // No room for it in shared memory, which the next real send will report.
    }
  }

  #asItIs(content: unknown): Draft | undefined {
    const draft = content instanceof Built ? content.draft : content
    if (!(draft instanceof Draft)) return undefined
    if (draft.released || draft.builder.region(0).bytes.length === 0) throw new CapnpError.MessageReleased()
    return this.#backing.accepts(draft) ? draft : undefined
  }

  #fill(draft: Draft, content: unknown): Draft {
    if (content instanceof Received) copyMessage(content.reader, draft.builder)
    else if (content instanceof Built) copyMessage(readerOf(content.draft), draft.builder)
    else writeRoot(this.#type, draft.builder, content as never)
    return draft
  }

  #write(
    outlet: Outlet,
    draft: Draft,
    originating: number,
    handles: Handles | undefined,
  ): number | Effect.Effect<never, SendError> {
    let descriptors: Descriptors | undefined
    if (handles !== undefined) {
      const copies = duplicateAll(handles, outlet.resource)
      if ("_tag" in copies) return Effect.fail(copies)
      descriptors = copies
    }
    const id = this.#lastId + 1
    try {
      this.#backing.write(
        outlet,
        { id, originating, token: this.#authenticator.token, notice: undefined },
        draft,
        descriptors,
      )
    } catch (thrown) {
      closeDescriptors(descriptors)
      throw thrown
    }
    outlet.flush()
    this.#lastId = id
    this.#authenticator.sent()
    spend(draft.builder.segmentCount === 1 ? draft.builder.used(0) : draft.builder.segmentCount * outlet.maxBlobSize)
    return outlet.failure === undefined ? id : Effect.fail(outlet.failure)
  }
}
