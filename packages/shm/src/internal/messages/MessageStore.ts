import type { FreshRegion, Region } from "#core/internal"
import type * as Effect from "effect/Effect"
import { type BorrowedMemory } from "../borrowed/BorrowedMemory.ts"
import { type Holdings } from "../borrowed/Holding.ts"
import type { PrepareError } from "../lending/Lending.ts"

/** A message's segments, as a Cap'n Proto builder has them. */
export interface Segments {
  readonly segmentCount: number
  region(index: number): Region
  used(index: number): number
}

/** A message that a peer lent. */
export interface Parcel {
  readonly segments: ReadonlyArray<Region>
  readonly memory: BorrowedMemory
}

/** The most that the lead of a message, its metadata, may take. */
export const MAX_LEAD_BYTES = 256

/** An arena, as the source of a message's segments. */
export interface SegmentAllocator {
  readonly freeBytes: number
  allocateSegment(minBytes: number): FreshRegion & { release(): void }
}

/** Keeps structured messages in shared memory, as Flow-IPC's lists of segments. One serves one arena of a session. */
export interface MessageStore extends SegmentAllocator {
  /**
   * For when a channel opens: does the one-time work of a first message. It sends none, and never throws. A store whose
   * handles this process can borrow itself gives one to `lendToSelf`.
   */
  warmUp(lendToSelf: (store: MessageStore) => void): void
  /** After a failed allocation: whether the peer held a message of ours, so that another try may succeed. */
  mayRegainMemory(): boolean
  /** Whether the message can be lent where it lies. */
  accepts(body: Segments): boolean
  /** What has to happen before `lend`, if anything. Throws an allocation's errors. */
  prepare(body: Segments | undefined): Effect.Effect<void, PrepareError> | undefined
  /** Right after a `prepare` that gave nothing: copies the lead, lends both, and gives their handles. All or nothing. */
  lend(lead: Uint8Array, body: Segments | undefined): Array<Uint8Array>
  /** Throws InvalidHandle, Released or ShmBipcMiscLibraryError. */
  borrow(handle: Uint8Array, maxSegments: number, channel: Holdings): Parcel
}
