// The lending protocol of the fast path, whichever ring carries it. docs/wire-format.md describes it.
import { native } from "#native"
import { type ArenaSettings, Lending, type LendingOptions, type Link, type PoolDescription } from "#shm/internal"
import { closeDescriptors, type Descriptors } from "../pipe/bytes.ts"
import type { Frame } from "./Codec.ts"

const ANNOUNCE = 1
const ANSWER = 2
const REMOVE = 3
const RETURN = 4
const SHARED_ARENA = 5
const SESSION_ARENA = 6
const RECORD_BYTES = 16

const record = new Uint8Array(RECORD_BYTES)
const fields = new DataView(record.buffer)

interface LendingRecord {
  readonly type: number
  readonly poolId: number
  readonly value: number
  readonly descriptors: Descriptors | undefined
}

/** The record after the first `skipped` bytes of a frame. It takes the frame's descriptors. */
export const readRecord = (frame: Frame, skipped: number): LendingRecord => {
  const { bytes, descriptors, length, start } = frame
  for (let index = 0; index < RECORD_BYTES; index++) record[index] = bytes[start + skipped + index]!
  frame.descriptors = undefined
  const type = length === skipped + RECORD_BYTES ? fields.getUint32(0, true) : 0
  const value = fields.getUint32(8, true) + fields.getUint32(12, true) * 2 ** 32
  return { type, poolId: fields.getUint32(4, true), value, descriptors }
}

export interface RecordCarrier {
  /** Takes the descriptors. An owner takes returns whenever it allocates, so the doorbell for one can wait. */
  sendRecord(record: Uint8Array, descriptors: Descriptors | undefined, isReturn: boolean): void
  /** Has `apply` called for the records that the peer has already written. */
  drain(): void
}

export class LendingRecords implements Link {
  readonly lending: Lending
  readonly #carrier: RecordCarrier
  readonly #hasSettings: boolean
  /** Those of the pool that the peer announces next. */
  #settings: ArenaSettings | undefined = undefined

  constructor(carrier: RecordCarrier, version: number, options: LendingOptions) {
    this.lending = new Lending(this, options)
    this.#carrier = carrier
    this.#hasSettings = version >= 2
  }

  announcePool(_arenaId: number, { id, fd, size }: PoolDescription, { endsWithSession, limit }: ArenaSettings): void {
    const copy = native.duplicate(fd)
    if (copy < 0) return this.lending.poolAccepted(id, false)
    if (this.#hasSettings) this.#send(endsWithSession ? SESSION_ARENA : SHARED_ARENA, id, limit)
    this.#send(ANNOUNCE, id, size, [copy])
  }

  removePool(_arenaId: number, poolId: number): void {
    this.#send(REMOVE, poolId, 0)
  }

  returnLoan(_arenaId: number, poolId: number, offset: number): void {
    this.#send(RETURN, poolId, offset)
  }

  drain(): void {
    this.#carrier.drain()
  }

  /** Returns what is wrong with the record, if anything. It may run fibers, so move past the frame first. */
  apply({ descriptors, poolId, type, value }: LendingRecord): string | undefined {
    const { lending } = this
    if (type === ANNOUNCE && descriptors?.length === 1) {
      const refused = lending.borrowing.addPool(
        { arenaId: 0, id: poolId, size: value, settings: this.#settings },
        descriptors[0]!,
      )
      this.#settings = undefined
      this.#send(ANSWER, poolId, refused === undefined ? 1 : 0)
      return undefined
    }
    closeDescriptors(descriptors)
    if (type === RETURN) return lending.loanReturned(poolId, value)?.message
    if (type === ANSWER) lending.poolAccepted(poolId, value === 1)
    else if (type === REMOVE) lending.borrowing.removePool(poolId)
    else if (this.#hasSettings && (type === SHARED_ARENA || type === SESSION_ARENA))
      this.#settings = { limit: value, endsWithSession: type === SESSION_ARENA }
    else return "a bad lending record"
    return undefined
  }

  #send(type: number, poolId: number, value: number, descriptors?: Descriptors): void {
    fields.setUint32(0, type, true)
    fields.setUint32(4, poolId, true)
    fields.setUint32(8, value, true)
    fields.setUint32(12, value / 2 ** 32, true)
    this.#carrier.sendRecord(record, descriptors, type === RETURN)
  }
}
