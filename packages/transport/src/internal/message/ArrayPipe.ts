import { HeapRegion } from "#capnp/internal"
import { TransportError } from "#core"
import type { Region } from "#core/internal"
import { Holdings, LEAST_LENT_BYTES, type LendingArena, placeOfShared, type PrepareError } from "#shm/internal"
import * as Effect from "effect/Effect"
import type { PipeEnd, SendError } from "../../Pipe.ts"
import { copyOf } from "../pipe/bytes.ts"
import type { Inlet } from "../pipe/Inlet.ts"
import { type Outlet, whenReady } from "../pipe/Outlet.ts"
import type { Port } from "../pipe/Port.ts"
import { shouldYield, spend } from "../pipe/turn.ts"
import { type Decoder, MessageReceiver } from "./MessageReceiver.ts"
import { MessageSender, type Outgoing } from "./MessageSender.ts"
import { PartReader } from "./PartReader.ts"
import { type Announce, type FastPath, PartWriter } from "./PartWriter.ts"

/** The frames of a pipe whose messages are some bytes, and perhaps arrays before them. */
export interface ArrayCodec<Message> {
  /** The first frame in each direction. */
  readonly greeting: Uint8Array
  readonly announce: Announce
  decoder(parts: PartReader): Decoder<Message>
}

export interface ArrayPipeOptions {
  /** The arena is this pipe's alone. */
  readonly memory: (FastPath & { readonly arena: LendingArena }) | undefined
  readonly maxBorrowedBytes: number | undefined
  /** Whether shared arrays are lent where they lie, which shows the peer the others around them. */
  readonly lendsInPlace: boolean
}

/** A message that is one frame. */
class Inline implements Outgoing<never> {
  readonly outlet: Outlet
  #bytes: Uint8Array
  readonly #length: number

  constructor(outlet: Outlet, bytes: Uint8Array, length: number) {
    this.outlet = outlet
    this.#bytes = bytes
    this.#length = length
  }

  write(): undefined {
    this.outlet.write(this.#bytes, 0, this.#length)
    spend(this.#length)
  }

  keep(): void {
    this.#bytes = copyOf(this.#bytes, 0, this.#length)
  }

  release(): void {}
}

interface Part {
  region: Region
  /** Where it starts in the region. */
  readonly skip: number
  readonly length: number
  /** Keeps a block from being reused. Without one, the region is the caller's memory. */
  readonly owner: { release(): void } | undefined
}

/** A message that is a run of parts. */
class InParts implements Outgoing<PrepareError> {
  readonly outlet: Outlet
  readonly #writer: PartWriter
  readonly #parts: ReadonlyArray<Part>
  #hasWaited = false

  constructor(outlet: Outlet, writer: PartWriter, parts: ReadonlyArray<Part>) {
    this.outlet = outlet
    this.#writer = writer
    this.#parts = parts
  }

  write(): Effect.Effect<void, PrepareError> | undefined {
    const parts = this.#parts
    const regions = parts.map(({ region }) => region)
    const preparing = this.#writer.prepare(regions, this.#hasWaited)
    this.#hasWaited = true
    if (preparing !== undefined) return preparing
    parts.forEach(({ length, region, skip }, index) => {
      this.#writer.write(this.outlet, region, length, index === parts.length - 1, skip)
      spend(length)
    })
    this.#writer.finish(this.outlet)
    return undefined
  }

  keep(): void {
    for (const part of this.#parts) {
      const { bytes, start } = part.region
      if (part.owner === undefined) part.region = HeapRegion.over(copyOf(bytes, start, start + part.length))
    }
  }

  release(): void {
    for (const { owner } of this.#parts) owner?.release()
  }
}

/** Messages made of byte arrays, in both directions of one pipe. */
export class ArrayPipe<Message> {
  readonly resource: string
  readonly #inlet: Inlet
  readonly #outlet: Outlet
  readonly #arena: LendingArena | undefined
  readonly #lendsInPlace: boolean
  readonly #writer: PartWriter
  readonly #sender = new MessageSender<PrepareError>()
  readonly #receiver: MessageReceiver<Message>

  constructor({ inlet, outlet }: Port, codec: ArrayCodec<Message>, options: ArrayPipeOptions) {
    const { lendsInPlace, maxBorrowedBytes, memory } = options
    const { announce, greeting } = codec
    const countsLoans = memory !== undefined && memory.version >= 2
    const parts = new PartReader(memory?.lending.borrowing, new Holdings(maxBorrowedBytes))
    this.resource = outlet.resource
    this.#inlet = inlet
    this.#outlet = outlet
    this.#arena = memory?.arena
    this.#lendsInPlace = lendsInPlace
    this.#writer = new PartWriter(memory?.lending, { announce, mayCopy: true, countsLoans })
    this.#receiver = new MessageReceiver(inlet, codec.decoder(parts))
    outlet.write(greeting, 0, greeting.length)
    outlet.flush()
  }

  /**
   * Sends the arrays and then the first `length` of `bytes`, as they are now, except for a shared array. It starts at
   * once, and the Effect waits while the peer is behind.
   */
  send(
    arrays: ReadonlyArray<Uint8Array> | undefined,
    bytes: Uint8Array,
    length: number,
  ): Effect.Effect<void, SendError> {
    const outlet = this.#outlet
    const message =
      arrays === undefined && length <= outlet.maxBlobSize
        ? new Inline(outlet, bytes, length)
        : new InParts(outlet, this.#writer, [...(arrays ?? []), bytes.subarray(0, length)].map(this.#place))
    // Parts that cannot be lent are copied, so preparing them never fails.
    const sent = this.#sender.send(message, false) as Effect.Effect<void, SendError>
    // Something is likely to come back soon, which is worth spinning for.
    if (this.#inlet.waiters.size > 0) this.#inlet.spin.wait()
    return sent
  }

  /** After the send of a lone request. */
  expectAnswer(): void {
    if (this.#inlet.failure === undefined) this.#inlet.spin.expectAnswer()
  }

  /** Runs `next` once the peer has room for more. */
  whenReady<A, E>(next: () => Effect.Effect<A, E>): Effect.Effect<A, E> {
    return whenReady(this.#outlet, next)
  }

  /** Runs `handle` for each message in turn, until the pipe ends. */
  forEach<E>(handle: (message: Message) => Effect.Effect<void, E>): Effect.Effect<never, PipeEnd | E> {
    const inlet = this.#inlet
    const step = (): Effect.Effect<void, PipeEnd | E> => {
      if (shouldYield()) return Effect.yieldNow
      const message = this.#next()
      if (message !== undefined) return handle(message)
      if (inlet.peek()) return Effect.yieldNow
      return inlet.failure === undefined ? inlet.notified : Effect.fail(inlet.failure)
    }
    return Effect.forever(Effect.suspend(step), { disableYield: true })
  }

  /** Fails the sends that wait, and lets go of a message that was begun. */
  close(): void {
    this.#sender.close(new TransportError.ObjectShutdownAbortedCompletionHandler({ resource: this.resource }))
    this.#receiver.discard()
  }

  #next(): Message | undefined {
    try {
      this.#receiver.beginLook()
      const message = this.#receiver.next()
      if (message !== undefined) spend(this.#inlet.length)
      return message
    } catch (error) {
      const violation = { resource: this.resource, detail: (error as Error).message }
      this.#inlet.fail(new TransportError.ProtocolViolation(violation))
      return undefined
    }
  }

  /** Never waits for room in the arena: the peer may keep what it holds for ever. */
  readonly #place = (array: Uint8Array): Part => {
    const { length } = array
    const place = this.#lendsInPlace ? placeOfShared(array) : undefined
    if (place !== undefined)
      return { region: place.shared.block, skip: place.skip, length, owner: place.shared.retain() }
    const block = length < LEAST_LENT_BYTES ? undefined : this.#arena?.tryAllocateSegment(length)
    if (block === undefined)
      return { region: HeapRegion.over(length === 0 ? new Uint8Array(0) : array), skip: 0, length, owner: undefined }
    block.populate()
    block.bytes.set(array, block.start)
    return { region: block, skip: 0, length, owner: block }
  }
}
