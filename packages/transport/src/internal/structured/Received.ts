import type { Capnp, CapnpError } from "#capnp"
import { MessageReader, readRoot, toValue } from "#capnp/internal"
import { StructuredError } from "#core"
import { attempt, OwnedHandle } from "#core/internal"
import * as Effect from "effect/Effect"
import type * as Stream from "effect/Stream"
import type { RequestError, RequestOptions, SendError, SendOptions } from "../../StructuredChannel.ts"
import type { Arrival } from "./Backing.ts"
import type { Endpoint } from "./Endpoint.ts"
import { Pin } from "./Pin.ts"

const noHandles: ReadonlyArray<OwnedHandle> = []
/** What a descriptor counts towards `maxUnclaimedBytes`: 256 of them, by default. */
const DESCRIPTOR_COST = 256 * 1024

/** The implementation of `StructuredChannel.Message`. */
export class Received {
  declare readonly id: number
  declare readonly body: { readonly _tag?: string }
  declare readonly handles: ReadonlyArray<OwnedHandle>
  declare readonly reader: MessageReader
  /** Read once, since a peer can change shared memory. */
  declare readonly kind: string | undefined
  declare private readonly endpoint: Endpoint
  declare private readonly pin: Pin | undefined

  /** Takes the arrival's loans and descriptors, unless it throws a `ChannelEnd`. */
  constructor(endpoint: Endpoint, { id, segments, loans, descriptors }: Arrival) {
    if (segments.length === 0) {
      throw new StructuredError.DeserializeFailedInsufficientSegments({ resource: endpoint.resource })
    }
    const reader = new MessageReader(segments, endpoint.limits)
    if (loans !== undefined) {
      segments.forEach((segment, index) => "heldBy" in segment && (segments[index] = segment.heldBy(reader)))
    }
    this.id = id
    this.body = readRoot(endpoint.type, reader) as Received["body"]
    this.kind = this.body._tag
    this.handles = descriptors?.map((fd) => new OwnedHandle(fd, endpoint.handles)) ?? noHandles
    this.reader = reader
    this.endpoint = endpoint
    this.pin = loans && new Pin(endpoint.pins, reader, loans)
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

  get needsRelease(): boolean {
    return this.pin !== undefined || this.handles !== noHandles
  }

  get value(): Effect.Effect<Capnp.Value<Capnp.Any>, CapnpError.CapnpError> {
    return attempt(() => toValue(this.endpoint.type, this.reader))
  }

  get release(): Effect.Effect<void> {
    return this.needsRelease ? Effect.sync(() => this.releaseUnsafe()) : Effect.void
  }

  releaseUnsafe(): void {
    this.pin?.release()
    for (const handle of this.handles) handle.closeUnsafe()
  }

  respond(content: unknown, options?: SendOptions): Effect.Effect<void, SendError> {
    return this.endpoint.send(content, this.id, options)
  }

  request(content: unknown, options?: RequestOptions<string>): Effect.Effect<Received, RequestError> {
    return this.endpoint.requests.one(content, this.id, options)
  }

  requestStream(content: unknown, options?: RequestOptions<string>): Stream.Stream<Received, RequestError> {
    return this.endpoint.requests.many(content, this.id, options)
  }

  toJSON(): unknown {
    return { id: this.id, kind: this.kind, byteLength: this.byteLength }
  }

  [Symbol.for("nodejs.util.inspect.custom")](): unknown {
    return this.toJSON()
  }
}
