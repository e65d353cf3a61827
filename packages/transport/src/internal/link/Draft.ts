import { CapnpError } from "#capnp"
import { type Allocator, heapAllocator, HeapRegion, MessageBuilder, MessageReader, noLimits } from "#capnp/internal"
import type { FreshRegion } from "#core/internal"
import { ShmError } from "#shm"
import { allocateNextSegment, type LendingArena, type SegmentAllocator } from "#shm/internal"
import { withWords } from "../pipe/bytes.ts"

interface Releasable {
  release(): void
}

/** Where a message's segments come from. One that has a `release` is released with its draft. */
export type SegmentSource = (minBytes: number, usedBytes: number) => FreshRegion & Partial<Releasable>

export const inArena =
  (arena: SegmentAllocator): SegmentSource =>
  (minBytes, usedBytes) =>
    allocateNextSegment(arena, minBytes, usedBytes)

export const inHeap: SegmentSource = (minBytes, usedBytes) => heapAllocator.allocate(minBytes, usedBytes)

/** While others use up the arena, messages go to the heap, so that no sender waits for a receiver to let go. */
export const inArenaOrHeap = (arena: LendingArena): SegmentSource => {
  const preferred = inArena(arena)
  return (minBytes, usedBytes) => {
    try {
      return preferred(minBytes, usedBytes)
    } catch (error) {
      if (!(error instanceof ShmError.ArenaFull) || usedBytes + minBytes > arena.limit) throw error
      return heapAllocator.allocate(minBytes, usedBytes)
    }
  }
}

/** An outgoing message, and the memory that it holds. */
export class Draft implements Allocator {
  readonly builder: MessageBuilder = new MessageBuilder(this)
  source: SegmentSource
  /** Its maker, and each send that has not finished with it. */
  #holders = 1
  protected readonly held: Array<Releasable> = []

  constructor(source: SegmentSource) {
    this.source = source
  }

  allocate(minBytes: number, usedBytes: number): FreshRegion {
    const region = this.source(minBytes, usedBytes)
    if (region.release !== undefined) this.held.push(region as Releasable)
    return region
  }

  /** Reads what has been built so far. */
  get reader(): MessageReader {
    const { builder } = this
    const segments = Array.from({ length: builder.segmentCount }, (_, index) => {
      const region = builder.region(index)
      const { data, bytes, start } = region
      return { data, bytes, start, length: builder.used(index), view: region.view.bind(region) }
    })
    return new MessageReader(segments, noLimits)
  }

  /** Throws MessageReleased if an arena that it lies in has closed. */
  checkMapped(): void {
    const { builder } = this
    for (let index = 0; index < builder.segmentCount; index++) {
      if (builder.region(index).bytes.length === 0) throw new CapnpError.MessageReleased()
    }
  }

  /** Gives itself. If `write` throws, it is released. */
  fill(write: (builder: MessageBuilder) => void): this {
    try {
      write(this.builder)
      return this
    } catch (thrown) {
      this.release()
      throw thrown
    }
  }

  hold(): this {
    this.#holders++
    return this
  }

  release(): void {
    if (--this.#holders === 0) this.releaseSegments()
  }

  protected releaseSegments(): void {
    while (this.held.length > 0) this.held.pop()!.release()
  }
}

/** Free bytes before a scratch segment, so that a header and the segment can be written as one frame. */
export const HEADROOM = 8

/** A draft whose first segment is heap memory that the next send uses again. */
export class ScratchDraft extends Draft {
  readonly first: HeapRegion
  /** All of its memory, headroom included. */
  readonly bytes: Uint8Array
  readonly #pool: Scratch

  constructor(pool: Scratch, source: SegmentSource) {
    super(source)
    this.#pool = pool
    this.bytes = withWords(new Uint8Array(HEADROOM + pool.firstBytes))
    this.first = HeapRegion.over(this.bytes.subarray(HEADROOM))
  }

  override allocate(minBytes: number, usedBytes: number): FreshRegion {
    return usedBytes === 0 ? this.first : super.allocate(minBytes, usedBytes)
  }

  override release(): void {
    this.builder.reset()
    if (this.held.length > 0) this.releaseSegments()
    this.#pool.spare = this
  }
}

/** One scratch draft serves all channels, since a send as a rule is done with it before any other starts. */
export class Scratch {
  readonly firstBytes: number
  spare: ScratchDraft | undefined = undefined

  constructor(firstBytes: number) {
    this.firstBytes = firstBytes
  }

  /** `source` gives the segments after the first. */
  take(source: SegmentSource): ScratchDraft {
    const draft = this.spare ?? new ScratchDraft(this, source)
    this.spare = undefined
    draft.source = source
    return draft
  }
}
