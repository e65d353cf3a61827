import { native } from "#native"
import { bufferOrThrow } from "../mapping.ts"
import { collectYoung } from "../minorCollection.ts"
import type { BorrowedPool } from "./BorrowedPool.ts"
import type { Borrowing } from "./Borrowing.ts"

/** V8 starts a full collection once external memory has grown by as little as 8 MiB. */
const BYTES_PER_COLLECTION = 4 * 2 ** 20
/** A sweep waits until this much has arrived for each array that is held, so holding many slows nothing down. */
const BYTES_PER_LOOK = 4096
const FIRST_SWEEP_MILLIS = 20
const LAST_SWEEP_MILLIS = 5000

interface Kept {
  readonly keeper: Keeper
  readonly pool: BorrowedPool
  readonly offset: number
  readonly length: number
  readonly mapping: ArrayBuffer
  readonly ticket: number
}

/** Negative, so that they never meet those of an Exposure. */
let lastTicket = 0
let bytesSinceCollection = 0
const keptBy = new WeakMap<ArrayBufferLike, Kept>()

/**
 * Turns loans into plain byte arrays that are their holder's for good. One goes back only when it is collected or released,
 * and never because the session closed: the mapping lives as long as the array, and the owner must not write to these
 * blocks again once its Lending has ended.
 *
 * No WeakRef or FinalizationRegistry watches them, since either would make an array outlive minor collections.
 */
export class Keeper {
  readonly #borrowing: Borrowing
  readonly #maxBytes: number
  readonly #kept = new Set<Kept>()
  #bytes = 0
  #bytesSinceSweep = 0
  #timer: NodeJS.Timeout | undefined = undefined
  #timerMillis = 0

  /** Past `maxBytes`, arrays are copies, so that a holder cannot use up the owner's memory. */
  constructor(borrowing: Borrowing, maxBytes: number) {
    this.#borrowing = borrowing
    this.#maxBytes = maxBytes
  }

  /** Throws InvalidHandle, Released or a MapError. */
  keep(poolId: number, offset: number, length: number): Uint8Array {
    if (this.#bytes + length > this.#maxBytes) this.sweep()
    this.#bytesSinceSweep += length
    if (this.#bytes + length > this.#maxBytes) return this.copy(poolId, offset, length)
    const pool = this.#borrowing.poolFor(poolId, offset, length)
    const { buffer: mapping, resource } = pool.freshView(offset, length)
    const ticket = --lastTicket
    const buffer = bufferOrThrow(native.view(mapping, offset, length, ticket), resource)
    const kept = { keeper: this, pool, offset, length, mapping, ticket }
    this.#kept.add(kept)
    keptBy.set(buffer, kept)
    this.#bytes += length
    bytesSinceCollection += length
    if (this.#timerMillis !== FIRST_SWEEP_MILLIS) this.#sweepAfter(FIRST_SWEEP_MILLIS)
    return new Uint8Array(buffer)
  }

  /** Returns the loan at once. Throws InvalidHandle or Released. */
  copy(poolId: number, offset: number, length: number): Uint8Array {
    const { arenaId, shared } = this.#borrowing.poolFor(poolId, offset, length)
    const copy = new Uint8Array(shared.buffer, offset, length).slice()
    this.#borrowing.returnLoan(arenaId, poolId, offset)
    return copy
  }

  /** Call it when there is time to spare, such as while the peer works. */
  tidy(): void {
    if (bytesSinceCollection < BYTES_PER_COLLECTION) return
    bytesSinceCollection = 0
    // A microtask is too soon: the last array is still reachable then, and would age into the old generation.
    setImmediate(collectYoung)
  }

  /** Returns the loans whose arrays have been collected, unless it has looked too recently. */
  sweep(): void {
    if (this.#bytesSinceSweep > this.#kept.size * BYTES_PER_LOOK) this.#sweepNow()
  }

  #sweepNow(): void {
    this.#bytesSinceSweep = 0
    for (const kept of this.#kept) if (native.isViewed(kept.mapping, kept.ticket) !== 1) this.#giveBack(kept)
  }

  /** Empties every array over this buffer and returns its loan, if it is one. A transferred one is left alone. */
  static release(buffer: ArrayBufferLike): void {
    const kept = keptBy.get(buffer)
    if (kept === undefined || buffer.byteLength === 0 || native.detach(buffer as ArrayBuffer) !== 0) return
    bytesSinceCollection = Math.max(0, bytesSinceCollection - kept.length)
    kept.keeper.#giveBack(kept)
  }

  #giveBack(kept: Kept): void {
    if (!this.#kept.delete(kept)) return
    this.#bytes -= kept.length
    // With its pool unmapped, nothing says whether the array lives.
    if (kept.pool.holds > 0) this.#borrowing.returnLoan(kept.pool.arenaId, kept.pool.id, kept.offset)
  }

  #sweepAfter(millis: number): void {
    clearTimeout(this.#timer)
    this.#timerMillis = millis
    this.#timer = setTimeout(() => {
      this.#timerMillis = 0
      this.#sweepNow()
      if (this.#kept.size > 0) this.#sweepAfter(Math.min(millis * 2, LAST_SWEEP_MILLIS))
    }, millis).unref()
  }
}
