import { StructuredError } from "#core"
import type { Region } from "#core/internal"
import { type BorrowedMemory, type Borrowing, type Holdings, releaseArray } from "#shm/internal"
import { copyBytes, type Descriptors } from "../pipe/bytes.ts"
import { ownRegion } from "../pipe/Slab.ts"
import type { Frame } from "./Codec.ts"
import { type Incoming, signalOf, SKIPPED } from "./Incoming.ts"
import { type LendingRecords, readRecord } from "./LendingRecords.ts"

/** The bounds on one incoming message. */
export interface MessageLimits {
  /** On the bytes that are copied in. Errors call it `maxMessageBytes`. */
  readonly maxBytes: number
  /** Errors call it `maxSegments`. */
  readonly maxParts: number
  /** Whether lent bytes count towards `maxBytes` too. */
  readonly countsLentBytes?: boolean | undefined
  /** Whether a message past `maxBytes` becomes a `SKIPPED` signal, in place of ending the link. */
  readonly skipsTooLarge?: boolean | undefined
}

/** The memory that a link can borrow. */
export interface Lender {
  readonly borrowing: Borrowing
  /** Tells the peer that one more loan is ours to return. */
  readonly onLoan: () => void
  /** Set if the link carries its own lending records. */
  readonly records: LendingRecords | undefined
}

/** About what the objects behind one part take on the heap. */
const PART_COST = 512
/** What a descriptor counts as in a queue: 256 of them fill a channel's, by default. */
const DESCRIPTOR_COST = 256 * 1024
/** A message may have this many parts, and one more for every `BYTES_PER_PART` of `maxBytes`. */
const FREE_PARTS = 1024
const BYTES_PER_PART = 64

const pastLimit = (
  resource: string,
  option: string,
  limit: number,
): StructuredError.InternalErrorDeserializeTargetAllocFailed =>
  new StructuredError.InternalErrorDeserializeTargetAllocFailed({
    resource,
    detail: `it is past ${option}, which is ${limit}; raise that option`,
  })

/**
 * Gathers the parts of one message at a time, and charges each against the limits. Every codec adds parts through it.
 * Its methods throw if the peer has broken the protocol or a limit.
 */
export class PartReader {
  /** How many bytes of a copied part are still to come. While there are some, give each frame to `fill`. */
  missingBytes = 0
  readonly #resource: string
  readonly #limits: MessageLimits
  readonly #holdings: Holdings
  readonly #lender: Lender | undefined
  #count = 0
  #chargedBytes = 0
  #byteLength = 0
  /** Made late, since a list that has aged into the old generation would take the next parts there too. */
  #regions: Array<Region> | undefined = undefined
  #arrays: Array<Uint8Array> | undefined = undefined
  #memory: BorrowedMemory | undefined = undefined
  /** Undefined while a part is being skipped. */
  #filling: Uint8Array | undefined = undefined

  constructor(resource: string, limits: MessageLimits, holdings: Holdings, lender: Lender | undefined) {
    this.#resource = resource
    this.#limits = limits
    this.#holdings = holdings
    this.#lender = lender
  }

  /** Throws unless a message may have this many parts. */
  checkCount(count: number): void {
    const { maxBytes, maxParts } = this.#limits
    if (count > maxParts) throw pastLimit(this.#resource, "maxSegments", maxParts)
    if (count > FREE_PARTS + maxBytes / BYTES_PER_PART) throw pastLimit(this.#resource, "maxMessageBytes", maxBytes)
  }

  borrow(poolId: number, offset: number, length: number): void {
    this.#charge(length, this.#limits.countsLentBytes === true)
    try {
      if (this.#lender === undefined) throw new RangeError("it lent memory, and this session has none")
      const { borrowing, onLoan } = this.#lender
      this.#memory ??= borrowing.beginMessage(this.#holdings)
      this.#keep(borrowing.borrow(this.#memory, poolId, offset, length))
      onLoan()
    } catch (error) {
      const detail = (error as Error).message
      throw new StructuredError.DeserializeFailedSessionHosed({ resource: this.#resource, detail })
    }
  }

  /** Begins a part whose bytes are the next frames. */
  expectCopy(length: number): void {
    this.#charge(length, true)
    const bytes = this.#isTooLarge ? undefined : new Uint8Array(length)
    if (bytes !== undefined) this.#keep(ownRegion(bytes))
    this.#filling = bytes
    this.missingBytes = length
  }

  fill({ bytes, descriptors, length, start }: Frame): undefined {
    if (descriptors !== undefined) throw new RangeError("it sent a descriptor inside a part")
    if (length > this.missingBytes) throw new RangeError("a part is longer than it said")
    const filling = this.#filling
    if (filling !== undefined) copyBytes(filling, filling.length - this.missingBytes, bytes, start, start + length)
    this.missingBytes -= length
  }

  /** Adds a part that the codec has copied. */
  addCopied(region: Region): void {
    this.#charge(region.length, true)
    this.#keep(region)
  }

  /** Adds the parts of a message that the codec has borrowed, and takes their memory. */
  addBorrowed(regions: ReadonlyArray<Region>, memory: BorrowedMemory | undefined): void {
    this.#memory = memory
    for (const region of regions) {
      this.#charge(region.length, false)
      this.#keep(region)
    }
  }

  /** Makes an array of the only part so far, with a lifetime of its own. */
  keepAsArray(): void {
    const region = this.#regions!.pop()!
    const memory = this.#memory
    this.#memory = undefined
    this.#arrays ??= []
    this.#arrays.push(memory?.intoArray() ?? new Uint8Array(region.data.buffer))
  }

  /** Takes the lending record that follows the first `skip` bytes of a frame. */
  takeRecord(frame: Frame, skip: number): undefined {
    const records = this.#lender?.records
    if (records === undefined) throw new RangeError("it sent a lending record, and lends nothing")
    const problem = records.apply(readRecord(frame, skip))
    if (problem !== undefined) throw new RangeError(problem)
  }

  /** The message whose segments are `inline` and the parts so far. */
  complete(id: number, number: number, inline: Region | undefined, descriptors: Descriptors | undefined): Incoming {
    const count = this.#count
    const byteLength = this.#byteLength + (inline === undefined ? 0 : inline.length)
    const first = inline === undefined ? [] : [inline]
    const extraParts = inline === undefined && count > 0 ? count - 1 : count
    const message: Incoming = {
      signal: 0,
      id,
      number,
      segments: this.#regions === undefined ? first : first.concat(this.#regions),
      byteLength,
      cost:
        byteLength + extraParts * PART_COST + (descriptors === undefined ? 0 : descriptors.length * DESCRIPTOR_COST),
      memory: this.#memory,
      descriptors,
      arrays: this.#arrays,
      text: "",
    }
    if (count === 0) return message
    if (count > 1 && this.#memory !== undefined) this.#checkLoans(this.#regions!)
    if (this.#isTooLarge) {
      this.discard()
      return { ...signalOf(SKIPPED, number), descriptors }
    }
    this.#reset()
    return message
  }

  /** Lets go of a message that was begun. */
  discard(): void {
    this.#memory?.end()
    this.#arrays?.forEach(releaseArray)
    this.#reset()
  }

  get #isTooLarge(): boolean {
    return this.#chargedBytes > this.#limits.maxBytes
  }

  #charge(length: number, countsBytes: boolean): void {
    this.checkCount(++this.#count)
    this.#byteLength += length
    if (countsBytes) this.#chargedBytes += length
    if (this.#isTooLarge && this.#limits.skipsTooLarge !== true) {
      throw pastLimit(this.#resource, "maxMessageBytes", this.#limits.maxBytes)
    }
  }

  /** A peer that lends the same bytes over and over could make a copy of the message far larger than its memory. */
  #checkLoans(regions: ReadonlyArray<Region>): void {
    const pools = new Set<Uint8Array>()
    let spare = 0
    for (let index = 0; index < regions.length; index++) {
      const { bytes, length } = regions[index]!
      spare += (pools.has(bytes) ? 0 : bytes.length) - length
      pools.add(bytes)
    }
    if (spare >= 0) return
    const detail = "a message is larger than the memory that it lies in"
    throw new StructuredError.DeserializeFailedSessionHosed({ resource: this.#resource, detail })
  }

  #keep(region: Region): void {
    this.#regions ??= []
    this.#regions.push(region)
  }

  #reset(): void {
    this.#regions = this.#arrays = this.#memory = this.#filling = undefined
    this.#count = this.#chargedBytes = this.#byteLength = this.missingBytes = 0
  }
}

/** A private copy of a part. */
export const copyOfPart = ({ data, length, start }: Region): Region =>
  ownRegion(new Uint8Array(data.buffer, start, length).slice())
