import { HeapRegion } from "#capnp/internal"
import type { NativeHandle } from "#core"
import type { Region } from "#core/internal"
import { copyBytes, copyOf } from "../pipe/bytes.ts"
import { type Draft, HEADROOM, ScratchDraft } from "./Draft.ts"

/** Up to here, copying a segment twice is cheaper than lending it and making a view. */
export const MAX_INLINE_BYTES = 32 * 1024

/** A large piece of a message, which is lent if it can be and otherwise copied. */
export interface Part {
  region: Region
  /** Where it starts in the region. */
  readonly skip: number
  readonly length: number
  /** Keeps its block from being reused. With no owner and no draft, the region is the caller's memory. */
  readonly owner: { release(): void } | undefined
}

export const noParts: ReadonlyArray<Part> = []

const partsOf = ({ builder }: Draft, first: number): Array<Part> =>
  Array.from({ length: builder.segmentCount - first }, (_, index) => ({
    region: builder.region(first + index),
    skip: 0,
    length: builder.used(first + index),
    owner: undefined,
  }))

/** A message on its way out: inline bytes, parts and descriptors. It can be posted to any number of links. */
export class Outgoing {
  /** The inline bytes are `length` of these from `start`. */
  declare bytes: Uint8Array
  declare start: number
  declare readonly length: number
  /** Whether a codec may write its header into the `HEADROOM` bytes before `start`. */
  declare hasHeadroom: boolean
  declare readonly parts: ReadonlyArray<Part>
  declare readonly byteLength: number
  /** What the codec sends beside it: the id of the message that it answers, or its place in a sequence. */
  declare number: number
  declare handles: ReadonlyArray<NativeHandle.Input> | undefined
  /** What it was built in, for as long as it needs that memory. */
  declare draft: Draft | undefined
  declare private isCopied: boolean
  declare private holders: number

  /** Takes the parts' owners and the draft. */
  constructor(bytes: Uint8Array, start: number, length: number, parts: ReadonlyArray<Part>, draft: Draft | undefined) {
    let byteLength = length
    for (let index = 0; index < parts.length; index++) byteLength += parts[index]!.length
    this.bytes = bytes
    this.start = start
    this.length = length
    this.hasHeadroom = false
    this.parts = parts
    this.byteLength = byteLength
    this.number = 0
    this.handles = undefined
    this.draft = draft
    this.isCopied = false
    this.holders = 1
  }

  /** Takes the draft. Its first segment goes inline if it is small enough, and the others are parts. */
  static ofDraft(draft: Draft, maxInlineBytes: number = MAX_INLINE_BYTES): Outgoing {
    const { builder } = draft
    const isScratch = draft instanceof ScratchDraft
    const { bytes: ofRegion, start } = builder.region(0)
    // The same memory, but with the view of words that makes a small copy quicker.
    const bytes = isScratch ? draft.bytes : ofRegion
    const used = builder.used(0)
    if (used > maxInlineBytes) return new Outgoing(bytes, start, 0, partsOf(draft, 0), draft)
    const message = new Outgoing(bytes, start, used, builder.segmentCount === 1 ? noParts : partsOf(draft, 1), draft)
    message.hasHeadroom = isScratch
    return message
  }

  /** Views of its inline bytes, if it has any, and of its parts. */
  get segments(): Array<Uint8Array> {
    const parts = this.parts.map(({ length, region: { bytes, start }, skip }) =>
      bytes.subarray(start + skip, start + skip + length),
    )
    return this.length === 0 ? parts : [this.bytes.subarray(this.start, this.start + this.length), ...parts]
  }

  /** Keeps it for later. What lies in scratch memory, or in the caller's, is copied. */
  hold(): this {
    if (!this.isCopied) this.copy()
    this.holders++
    return this
  }

  release(): void {
    if (--this.holders !== 0) return
    this.draft?.release()
    const { parts } = this
    for (let index = 0; index < parts.length; index++) parts[index]!.owner?.release()
  }

  private copy(): void {
    const bytes = Buffer.allocUnsafe(HEADROOM + this.length)
    copyBytes(bytes, HEADROOM, this.bytes, this.start, this.start + this.length)
    this.bytes = bytes
    this.start = HEADROOM
    this.hasHeadroom = this.isCopied = true
    if (this.draft === undefined) {
      for (const part of this.parts) {
        const { bytes: theirs, start } = part.region
        if (part.owner === undefined) part.region = HeapRegion.over(copyOf(theirs, start, start + part.length))
      }
    } else if (this.parts.length === 0) {
      this.draft.release()
      this.draft = undefined
    }
  }
}
