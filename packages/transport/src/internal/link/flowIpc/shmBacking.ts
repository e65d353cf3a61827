// Flow-IPC's SHM backings. The metadata and the body each lie in shared memory, and each blob is a handle to one.
import { CapnpRuntime } from "#capnp"
import { copyMessage, defaultLimits, MessageReader, readRoot } from "#capnp/internal"
import { StructuredError } from "#core"
import { type Region, settle } from "#core/internal"
import { ShmError } from "#shm"
import { backOff, Holdings, MAX_LEAD_BYTES, type MessageStore, type Parcel, type PrepareError } from "#shm/internal"
import * as Effect from "effect/Effect"
import { copyOf, type Descriptors } from "../../pipe/bytes.ts"
import type { Outlet } from "../../pipe/Outlet.ts"
import { ownRegion, Slab } from "../../pipe/Slab.ts"
import { countCopy } from "../../pipe/traffic.ts"
import type { BackingOptions, MakeBacking } from "../Backing.ts"
import { Draft, inArena, Scratch } from "../Draft.ts"
import { asPostError, misusedSchema, type PostError } from "../errors.ts"
import { Outgoing } from "../Outgoing.ts"
import { PartReader } from "../PartReader.ts"
import { type FlowIpcCodec, FlowIpcLink } from "./FlowIpcLink.ts"
import { type Envelope, type Lead, readMetadata, writeMetadata } from "./metadata.ts"
import { nilToken } from "./token.ts"

/** A smaller message is copied out and goes back at once, so it needs no release. */
const MAX_COPIED_BYTES = 32 * 1024
/** Handles are tiny, so a pipe holds any amount of memory's worth. After this much, a send waits for it to empty. */
const MAX_UNREAD_BYTES = 64 * 2 ** 20

const ShmHandle = CapnpRuntime.structV1({
  name: "ShmHandle",
  dataWords: 0,
  pointers: 1,
  fields: [{ name: "serialization", type: "Data", offset: 0 }],
})

const ShmTop = CapnpRuntime.structV1<{ readonly list: { readonly serialization: Uint8Array } }>({
  name: "ShmTopSerialization",
  dataWords: 0,
  pointers: 1,
  fields: [{ name: "list", type: ShmHandle, offset: 0 }],
})

// A ShmTop up to its data: two pointers to structs of one pointer, then one to a list of bytes.
const HANDLE_AT = 24
const blob = new Uint8Array(HANDLE_AT + 16)
blob[6] = blob[14] = blob[16] = 1

type HandleWriter = Pick<Outlet, "failure" | "hasUnread" | "weigh" | "write">

const writeHandle = (outlet: HandleWriter, handle: Uint8Array, descriptors: Descriptors | undefined): void => {
  blob[20] = (handle.length << 3) | 2
  blob.fill(0, HANDLE_AT).set(handle, HANDLE_AT)
  outlet.write(blob, 0, HANDLE_AT + Math.ceil(handle.length / 8) * 8, descriptors)
}

const leads = new Scratch(MAX_LEAD_BYTES)

const isShortForNow = (store: MessageStore, thrown: unknown): boolean => {
  const isFull =
    thrown instanceof ShmError.NoSpace || (thrown instanceof ShmError.ArenaFull && thrown.requested < thrown.limit)
  return thrown instanceof ShmError.PoolBusy || (isFull && store.mayRegainMemory())
}

class ShmCodec implements FlowIpcCodec {
  readonly #resource: string
  readonly #options: Pick<BackingOptions, "holdings" | "limits">
  readonly #store: MessageStore
  /** How many times in a row a send has had to wait. */
  #waits = 0
  /** The pipes that were written to since they were last seen empty, and how much memory that was for. */
  readonly #written = new Set<HandleWriter>()
  #unreadBytes = 0
  #lastDraft: Draft | undefined = undefined

  constructor(resource: string, options: Pick<BackingOptions, "holdings" | "limits">, store: MessageStore) {
    this.#resource = resource
    this.#options = options
    this.#store = store
  }

  write(
    outlet: HandleWriter,
    envelope: Envelope,
    message: Outgoing | undefined,
    descriptors: Descriptors | undefined,
  ): Effect.Effect<void, PostError> | undefined {
    if (this.#unreadBytes > MAX_UNREAD_BYTES) {
      if ([...this.#written].some((written) => written.hasUnread)) return backOff(this.#waits++)
      this.#unreadBytes = 0
    }
    try {
      const draft = message && this.#draftInStore(message)
      const preparing = this.#store.prepare(draft?.builder)
      if (preparing !== undefined) return Effect.catch(preparing, (error) => this.#failPreparing(outlet, error))
      this.#lend(outlet, envelope, draft, descriptors)
      return undefined
    } catch (thrown) {
      if (!isShortForNow(this.#store, thrown)) throw thrown
      return backOff(this.#waits++)
    }
  }

  readLead(top: Region): Lead {
    const parcel = this.#borrow(top)
    try {
      const lead = readMetadata(parcel.segments, this.#resource)
      if (lead.segmentCount > 1) throw misusedSchema(this.#resource, "a message has more than one handle")
      return lead
    } finally {
      parcel.memory.end()
    }
  }

  readBody(top: Region, parts: PartReader, slab: Slab): void {
    const { memory, segments } = this.#borrow(top)
    if (segments.reduce((sum, { length }) => sum + length, 0) > MAX_COPIED_BYTES) {
      return parts.addBorrowed(segments, memory)
    }
    const copies = segments.map(({ bytes, start, length }) =>
      slab.region(new Uint8Array(bytes.buffer, start, length), 0, length),
    )
    memory.end()
    parts.addBorrowed(copies, undefined)
  }

  /** A peer's death may show on the lending socket before it does on the channel, whose error says more. */
  #failPreparing(outlet: HandleWriter, error: PrepareError): Effect.Effect<never, PostError> {
    return Effect.andThen(settle, () => Effect.fail(outlet.failure ?? asPostError(error, this.#resource)))
  }

  /** A message that was built in the heap, while shared memory was short, moves there now. */
  #draftInStore(message: Outgoing): Draft {
    const draft = message.draft!
    if (this.#store.accepts(draft.builder)) return draft
    message.draft = new Draft(inArena(this.#store)).fill((builder) => copyMessage(draft.reader, builder))
    countCopy(message.byteLength)
    draft.release()
    return message.draft
  }

  #lend(
    outlet: HandleWriter,
    envelope: Envelope,
    draft: Draft | undefined,
    descriptors: Descriptors | undefined,
  ): void {
    const lead = leads.take(inArena(this.#store))
    try {
      writeMetadata(lead.builder, envelope, draft === undefined ? 0 : 1)
      const { bytes, start } = lead.builder.region(0)
      const handles = this.#store.lend(bytes.subarray(start, start + lead.builder.used(0)), draft?.builder)
      handles.forEach((handle, index) => writeHandle(outlet, handle, index === 0 ? descriptors : undefined))
    } finally {
      lead.release()
    }
    this.#waits = 0
    if (draft === undefined || draft === this.#lastDraft) return
    this.#lastDraft = draft
    this.#written.add(outlet)
    this.#unreadBytes += draft.builder.byteLength
    if (draft.builder.byteLength > MAX_COPIED_BYTES) outlet.weigh(draft.builder.byteLength)
  }

  #borrow(top: Region): Parcel {
    const { holdings, limits } = this.#options
    try {
      const { serialization } = readRoot(ShmTop, new MessageReader([top], defaultLimits)).list
      return this.#store.borrow(serialization, limits.maxParts, holdings)
    } catch (error) {
      const detail = (error as Error).message
      throw new StructuredError.DeserializeFailedSessionHosed({ resource: this.#resource, detail })
    }
  }
}

/** Lends a message to this process and takes it, so that V8 has compiled all of that before a real one waits for it. */
const lendToSelf = (store: MessageStore, size: number): void => {
  const [holdings, limits] = [new Holdings(), { maxBytes: Infinity, maxParts: Infinity }]
  const codec = new ShmCodec("", { holdings, limits }, store)
  const blobs: Array<Region> = []
  const write: HandleWriter["write"] = (bytes, start, end) => void blobs.push(ownRegion(copyOf(bytes, start, end)))
  const draft = new Draft(inArena(store)).fill((builder) => {
    const first = builder.begin()
    builder.allocate(first, first.start, size, 0, 0)
  })
  const message = Outgoing.ofDraft(draft, 0)
  const envelope = { id: 1, originating: 1, token: nilToken, notice: undefined }
  try {
    codec.write({ failure: undefined, hasUnread: false, weigh: () => {}, write }, envelope, message, undefined)
  } finally {
    message.release()
  }
  const [lead, body] = blobs
  // The pool was busy or full.
  if (lead === undefined || body === undefined) return
  const parts = new PartReader("", limits, holdings, undefined)
  codec.readLead(lead)
  codec.readBody(body, parts, new Slab())
  const { memory } = parts.complete(1, 1, undefined, undefined)
  memory?.handOver()
  memory?.end()
}

export const shmBacking =
  (stores: Readonly<Record<BackingOptions["arena"], MessageStore>>): MakeBacking =>
  (options) => {
    const store = stores[options.arena]
    store.warmUp((own) => {
      for (const size of [8, MAX_COPIED_BYTES]) lendToSelf(own, size)
    })
    const source = inArena(store)
    const link = new FlowIpcLink(new ShmCodec(options.ports.blobs.inlet.resource, options, store), options)
    return {
      link,
      authenticator: link.authenticator,
      maxInlineBytes: 0,
      source,
      draft: () => new Draft(source),
      accepts: ({ builder }) => store.accepts(builder),
      isShortForNow: (thrown) => isShortForNow(store, thrown),
    }
  }
