import { type Allocator, HeapRegion, MessageBuilder } from "#capnp/internal"
import type { FreshRegion } from "#core/internal"
import type { MessageStore } from "#shm/internal"

export interface Releasable {
  release(): void
}

/** Where a message's segments come from. One that has a `release` is released with its draft. */
export type SegmentSource = (minBytes: number, usedBytes: number) => FreshRegion & Partial<Releasable>

const MAX_SPARE_BYTES = 16 * 2 ** 20

/** Each segment as large as the message so far, which keeps their number low and the waste bounded. */
export const inArena =
  (arena: Pick<MessageStore, "allocateSegment">): SegmentSource =>
  (minBytes, usedBytes) =>
    arena.allocateSegment(Math.max(minBytes, Math.min(usedBytes, MAX_SPARE_BYTES)))

/** An outgoing message, and the memory that it holds. */
export class Draft implements Allocator {
  readonly builder: MessageBuilder = new MessageBuilder(this)
  source: SegmentSource
  released = false
  readonly #held: Array<Releasable> = []

  constructor(source: SegmentSource) {
    this.source = source
  }

  allocate(minBytes: number, usedBytes: number): FreshRegion {
    const region = this.source(minBytes, usedBytes)
    if (region.release !== undefined) this.#held.push(region as Releasable)
    return region
  }

  release(): void {
    this.released = true
    this.builder.release()
    this.releaseSegments()
  }

  protected releaseSegments(): void {
    while (this.#held.length > 0) this.#held.pop()!.release()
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
    this.bytes = new Uint8Array(HEADROOM + pool.firstBytes)
    this.first = HeapRegion.over(this.bytes.subarray(HEADROOM))
  }

  override allocate(minBytes: number, usedBytes: number): FreshRegion {
    return usedBytes === 0 ? this.first : super.allocate(minBytes, usedBytes)
  }

  override release(): void {
    this.builder.reset()
    this.releaseSegments()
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
