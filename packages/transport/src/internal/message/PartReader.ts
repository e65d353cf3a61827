import type { Region } from "#core/internal"
import type { BorrowedMemory, Borrowing, Holdings } from "#shm/internal"
import { copyBytes } from "../pipe/bytes.ts"
import type { Inlet } from "../pipe/Inlet.ts"
import { ownRegion } from "../pipe/Slab.ts"

export interface Parts {
  readonly regions: Array<Region>
  /** Set if any of them is lent. */
  readonly memory: BorrowedMemory | undefined
}

/** Gathers the large parts of a message, lent or copied. Its methods throw if the peer has broken the protocol. */
export class PartReader {
  readonly #borrowing: Borrowing | undefined
  readonly #holdings: Holdings
  /** Made late, since a list that has aged into the old generation would take the next parts there too. */
  #regions: Array<Region> | undefined = undefined
  #memory: BorrowedMemory | undefined = undefined
  #filling: Uint8Array | undefined = undefined
  #filled = 0

  constructor(borrowing: Borrowing | undefined, holdings: Holdings) {
    this.#borrowing = borrowing
    this.#holdings = holdings
  }

  get count(): number {
    return this.#regions?.length ?? 0
  }

  /** Whether the next frame holds bytes of a copied part. */
  get isFilling(): boolean {
    return this.#filling !== undefined
  }

  borrow(inlet: Inlet, poolId: number, offset: number, length: number): void {
    const borrowing = this.#borrowing
    if (borrowing === undefined) throw new RangeError("it lent memory, and this session has none")
    this.#memory ??= borrowing.beginMessage(this.#holdings)
    this.#add(borrowing.borrow(this.#memory, poolId, offset, length))
    inlet.countLoan()
  }

  expectCopy(length: number): void {
    const bytes = new Uint8Array(length)
    this.#add(ownRegion(bytes))
    this.#filling = length === 0 ? undefined : bytes
    this.#filled = 0
  }

  fill({ bytes, descriptors, length, start }: Inlet): void {
    const filling = this.#filling!
    if (descriptors !== undefined) throw new RangeError("it sent a descriptor inside a part")
    if (length > filling.length - this.#filled) throw new RangeError("a part is longer than it said")
    copyBytes(filling, this.#filled, bytes, start, start + length)
    this.#filled += length
    if (this.#filled === filling.length) this.#filling = undefined
  }

  /** The parts since the last call, which are now the caller's. */
  take(): Parts {
    const parts = { regions: this.#regions ?? [], memory: this.#memory }
    this.#regions = this.#memory = this.#filling = undefined
    return parts
  }

  discard(): void {
    this.take().memory?.end()
  }

  #add(region: Region): void {
    this.#regions ??= []
    this.#regions.push(region)
  }
}

/** A private copy of a part. */
export const copyOfPart = ({ data, length, start }: Region): Region =>
  ownRegion(new Uint8Array(data.buffer, start, length).slice())
