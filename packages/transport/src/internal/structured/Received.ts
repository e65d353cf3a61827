import type { Capnp, CapnpError } from "#capnp"
import { MessageReader, type Misreading, readRoot, toValue } from "#capnp/internal"
import { StructuredError } from "#core"
import { attempt, OwnedHandle } from "#core/internal"
import type { BorrowedMemory } from "#shm/internal"
import * as Effect from "effect/Effect"
import type * as Stream from "effect/Stream"
import type { Content, Message, RequestError, RequestOptions, SendError, SendOptions } from "../../StructuredChannel.ts"
import { copyOfPart } from "../message/PartReader.ts"
import type { Arrival } from "./backings/Backing.ts"
import type { Endpoint } from "./Endpoint.ts"

export type AnyKind<T extends Capnp.Any> = Capnp.Kind<T> | "$unknown"

const noHandles: ReadonlyArray<OwnedHandle> = []
/** What a descriptor counts towards `maxUnclaimedBytes`: 256 of them, by default. */
const DESCRIPTOR_COST = 256 * 1024

/** The implementation of `StructuredChannel.Message`. */
export class Received<T extends Capnp.Any> implements Message<T> {
  declare readonly id: number
  declare body: Message<T>["body"]
  declare readonly handles: ReadonlyArray<OwnedHandle>
  declare reader: MessageReader
  /** Read once, since a peer can change shared memory. */
  declare readonly kind: string | undefined
  /** Set if it would be misread. It has then ended, and only keeps its turn: whoever takes it gets this error. */
  declare readonly mismatch: CapnpError.SchemaMismatch | undefined
  declare private readonly endpoint: Endpoint<T>
  declare private memory: BorrowedMemory | undefined

  /** Takes the arrival's memory and descriptors, unless it throws a `ChannelEnd`. */
  constructor(
    endpoint: Endpoint<T>,
    { id, segments, memory, descriptors }: Pick<Arrival, "id" | "segments" | "memory" | "descriptors">,
    known?: Misreading,
  ) {
    if (segments.length === 0 && known === undefined) {
      throw new StructuredError.DeserializeFailedInsufficientSegments({ resource: endpoint.resource })
    }
    const reader = new MessageReader(segments, endpoint.limits)
    const misreading = known ?? endpoint.drift.incoming?.ofMessage(reader)
    this.id = id
    this.body = (misreading === undefined ? readRoot(endpoint.type, reader) : {}) as Message<T>["body"]
    this.kind = misreading === undefined ? this.body._tag : misreading.kind
    this.mismatch = misreading?.mismatch
    this.handles = descriptors?.map((fd) => new OwnedHandle(fd, endpoint.handles)) ?? noHandles
    this.reader = reader
    this.endpoint = endpoint
    this.memory = memory
    if (memory !== undefined) memory.reader = reader
    if (misreading !== undefined) this.end()
  }

  get handle(): OwnedHandle | undefined {
    return this.handles[0]
  }

  get byteLength(): number {
    return this.reader.byteLength
  }

  get cost(): number {
    return this.reader.byteLength + this.handles.length * DESCRIPTOR_COST
  }

  /** Whether it holds more than ordinary memory. */
  get needsEnding(): boolean {
    return this.memory !== undefined || this.handles !== noHandles
  }

  get value(): Message<T>["value"] {
    return attempt<Effect.Success<Message<T>["value"]>, CapnpError.CapnpError>(
      () => toValue(this.endpoint.type, this.reader) as Effect.Success<Message<T>["value"]>,
    )
  }

  get release(): Effect.Effect<void> {
    if (!this.needsEnding) return Effect.void
    return Effect.sync(() => {
      this.memory?.release()
      this.end()
    })
  }

  /** Stops its readers if it is lent, and closes its descriptors. Arrays that were taken from it stay whole. */
  end(): void {
    this.memory?.end()
    for (const handle of this.handles) handle.closeUnsafe()
  }

  /** For a user who may never release it, of a kind that the caller has checked. Past the budget it becomes a copy. */
  handOver<Kind = AnyKind<T>>(): Message<T, Kind> {
    const { memory } = this
    if (memory !== undefined && !memory.hasEnded && !memory.handOver()) this.#copyOut(memory)
    return this.ofKind()
  }

  /** The same message, for a caller that has checked its kind. */
  ofKind<Kind>(): Message<T, Kind> {
    return this as Message<T> as Message<T, never>
  }

  respond(content: Content<T>, options?: SendOptions): Effect.Effect<void, SendError> {
    return this.endpoint.outbox.send(content, this.id, options)
  }

  request<Kind>(content: Content<T>, options?: RequestOptions<Kind>): Effect.Effect<Message<T, Kind>, RequestError> {
    return this.endpoint.requests.one(content, this.id, options)
  }

  requestStream<Kind>(
    content: Content<T>,
    options?: RequestOptions<Kind>,
  ): Stream.Stream<Message<T, Kind>, RequestError> {
    return this.endpoint.requests.many(content, this.id, options)
  }

  toJSON(): unknown {
    return { id: this.id, kind: this.kind, byteLength: this.byteLength }
  }

  [Symbol.for("nodejs.util.inspect.custom")](): unknown {
    return this.toJSON()
  }

  #copyOut(memory: BorrowedMemory): void {
    const reader = new MessageReader(this.reader.regions.map(copyOfPart), this.endpoint.limits)
    try {
      this.body = readRoot(this.endpoint.type, reader) as Message<T>["body"]
      this.reader = reader
    } catch {
      // The peer has damaged it since it arrived. Its getters now throw, as those of any ended message do.
    }
    this.memory = undefined
    memory.end()
  }
}
