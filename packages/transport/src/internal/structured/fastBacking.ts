// Messages between two effect-ipc processes: small ones inside the ring, large ones lent from an arena.
// docs/wire-format.md describes the frames.
import { StructuredError } from "#core"
import type { Region } from "#core/internal"
import { Block, type Lending, type LendingArena, type Loan } from "#shm/internal"
import * as Effect from "effect/Effect"
import { copyBytes, type Descriptors } from "../pipe/bytes.ts"
import type { Inlet } from "../pipe/Inlet.ts"
import type { Outlet } from "../pipe/Outlet.ts"
import type { Arrival, Assembler, Backing, BackingOptions, Envelope, MakeBacking } from "./Backing.ts"
import { pastLimit } from "./BlobAssembler.ts"
import { asSendError } from "./Built.ts"
import { copyIn } from "./copyIn.ts"
import { type Draft, HEADROOM, inArena, Scratch, ScratchDraft } from "./Draft.ts"
import { Ledger } from "./Ledger.ts"
import { misusedSchema } from "./metadata.ts"

/** Up to here, copying twice is cheaper than lending and making a view. */
const MAX_INLINE_BYTES = 32 * 1024

const HEADER_BYTES = HEADROOM
const MESSAGE = 1
const LOANS = 2
const NOTICE = 3
const LOAN_BYTES = 12

const scratch = new Scratch(MAX_INLINE_BYTES)
const frame = new Uint8Array(HEADER_BYTES + MAX_INLINE_BYTES)
const frameData = new DataView(frame.buffer)

const setHeader = (data: DataView, type: number, originating: number): void => {
  data.setUint32(0, originating, true)
  data.setUint16(4, originating / 2 ** 32, true)
  data.setUint16(6, type, true)
}

const uint32At = (bytes: Uint8Array, at: number): number =>
  (bytes[at]! | (bytes[at + 1]! << 8) | (bytes[at + 2]! << 16) | (bytes[at + 3]! << 24)) >>> 0

/** The first segment travels in the ring if it is small, wherever it was built. */
const firstLent = ({ builder }: Draft): number => (builder.used(0) <= MAX_INLINE_BYTES ? 1 : 0)

const lentSegments = (draft: Draft): Array<Region> => {
  const segments = []
  for (let index = firstLent(draft); index < draft.builder.segmentCount; index++) {
    segments.push(draft.builder.region(index))
  }
  return segments
}

class FastAssembler implements Assembler {
  readonly #options: BackingOptions
  readonly #lending: Lending
  #loans: Array<Loan> | undefined = undefined
  #lastId = 0

  constructor(options: BackingOptions, lending: Lending) {
    this.#options = options
    this.#lending = lending
  }

  take(inlet: Inlet): Arrival | undefined {
    const { bytes, start, length, descriptors, resource } = inlet
    if (length < HEADER_BYTES) throw misusedSchema(resource, "a frame is too short")
    const high = uint32At(bytes, start + 4)
    const originating = uint32At(bytes, start) + (high & 0xffff) * 2 ** 32
    const type = high >>> 16
    if (type === LOANS && descriptors === undefined) return this.#borrow(inlet)
    if (type !== MESSAGE && type !== NOTICE) throw misusedSchema(resource, "a frame is of an unknown type")
    if (length % 8 !== 0) throw new StructuredError.DeserializeFailedSegmentMisaligned({ resource })

    const loans = this.#loans
    const segments: Array<Region> =
      length > HEADER_BYTES ? [copyIn(bytes, start + HEADER_BYTES, length - HEADER_BYTES)] : []
    if (loans !== undefined) for (const loan of loans) segments.push(loan)
    this.#loans = undefined
    inlet.advance()
    const id = type === MESSAGE ? ++this.#lastId : 0
    return {
      id,
      originating,
      token: undefined,
      notice: type === MESSAGE ? undefined : "",
      segments,
      loans,
      descriptors,
    }
  }

  discard(): void {
    for (const loan of this.#loans ?? []) loan.release()
    this.#loans = undefined
  }

  #borrow(inlet: Inlet): undefined {
    const { bytes, start, length, resource } = inlet
    const { maxSegments } = this.#options
    const loans = (this.#loans ??= [])
    for (let at = start + HEADER_BYTES; at + LOAN_BYTES <= start + length; at += LOAN_BYTES) {
      if (loans.length >= maxSegments) throw pastLimit(resource, "maxSegments", maxSegments)
      const offset = uint32At(bytes, at + 4)
      if (offset % 8 !== 0) throw new StructuredError.DeserializeFailedSegmentMisaligned({ resource })
      try {
        loans.push(this.#lending.borrow(uint32At(bytes, at), offset, uint32At(bytes, at + 8) * 8))
      } catch (error) {
        throw new StructuredError.DeserializeFailedSessionHosed({ resource, detail: (error as Error).message })
      }
      inlet.countLoan()
    }
    inlet.advance()
  }
}

/** Writes the frames that name a draft's lent segments, and returns their size. */
const writeLoans = (outlet: Outlet, draft: Draft, ledger: Ledger): number => {
  const { builder } = draft
  let lentBytes = 0
  let end = HEADER_BYTES
  setHeader(frameData, LOANS, 0)
  for (let index = firstLent(draft); index < builder.segmentCount; index++) {
    const block = builder.region(index) as Block
    ledger.lend(block)
    lentBytes += builder.used(index)
    frameData.setUint32(end, block.poolId, true)
    frameData.setUint32(end + 4, block.start, true)
    frameData.setUint32(end + 8, builder.used(index) / 8, true)
    end += LOAN_BYTES
    if (end + LOAN_BYTES <= frame.length && index + 1 < builder.segmentCount) continue
    outlet.write(frame, 0, end)
    end = HEADER_BYTES
  }
  return lentBytes
}

const write = (
  ledger: Ledger,
  outlet: Outlet,
  { originating }: Envelope,
  draft: Draft | undefined,
  descriptors: Descriptors | undefined,
): void => {
  if (draft === undefined) {
    setHeader(frameData, NOTICE, originating)
    return outlet.write(frame, 0, HEADER_BYTES)
  }
  const { builder } = draft
  const inlineBytes = firstLent(draft) * builder.used(0)
  const lentBytes = inlineBytes > 0 && builder.segmentCount === 1 ? 0 : writeLoans(outlet, draft, ledger)
  if (draft instanceof ScratchDraft) {
    setHeader(draft.first.data, MESSAGE, originating)
    outlet.write(draft.bytes, 0, HEADER_BYTES + inlineBytes, descriptors)
  } else {
    const { bytes, start } = builder.region(0)
    setHeader(frameData, MESSAGE, originating)
    copyBytes(frame, HEADER_BYTES, bytes, start, start + inlineBytes)
    outlet.write(frame, 0, HEADER_BYTES + inlineBytes, descriptors)
  }
  if (lentBytes > 0) outlet.weigh(lentBytes)
}

export const fastBacking =
  (lending: Lending, arenas: Readonly<Record<BackingOptions["arena"], LendingArena>>): MakeBacking =>
  (options): Backing => {
    const { resource } = options
    const source = inArena(arenas[options.arena])
    let ledger: Ledger | undefined
    return {
      negotiates: false,
      source,
      draft: () => scratch.take(source),
      accepts: (draft) => lentSegments(draft).every((segment) => segment instanceof Block && lending.canLend(segment)),
      prepare: (draft) => {
        if (draft === undefined || (draft.builder.segmentCount === 1 && firstLent(draft) === 1)) return undefined
        const blocks = lentSegments(draft) as Array<Block>
        if (blocks.every((block) => lending.isReady(block) && !block.released)) return undefined
        return Effect.mapError(lending.prepare(blocks), (error) => asSendError(error, resource))
      },
      write: (outlet, envelope, draft, descriptors) =>
        write((ledger ??= new Ledger(lending, outlet)), outlet, envelope, draft, descriptors),
      assembler: () => new FastAssembler(options, lending),
    }
  }
