import { HeapRegion } from "#capnp/internal"
import type { Region, ViewConstructor } from "#core/internal"
import { copyBytes } from "../pipe/bytes.ts"

// A buffer and its two views cost more than a small message's whole journey, so small messages share them.
const SLAB_BYTES = 16 * 1024
const MAX_SHARED_BYTES = 1024

class SlabRegion implements Region {
  declare readonly data: DataView
  declare readonly bytes: Buffer
  declare readonly start: number
  declare readonly length: number

  constructor(slab: HeapRegion, start: number, length: number) {
    this.data = slab.data
    this.bytes = slab.bytes
    this.start = start
    this.length = length
  }

  /** A copy, since a view's `buffer` would show the other messages. */
  view<View>(type: ViewConstructor<View>, offset: number, count: number): View {
    return new type((this.data.buffer as ArrayBuffer).slice(offset, offset + count * type.BYTES_PER_ELEMENT), 0, count)
  }
}

let slab = HeapRegion.over(new Uint8Array(0))
let slabEnd = 0

/** A private copy of a segment. `length` is a multiple of 8. */
export const copyIn = (bytes: Uint8Array, start: number, length: number): Region => {
  if (length > MAX_SHARED_BYTES) return HeapRegion.over(bytes.slice(start, start + length))
  if (slabEnd + length > slab.length) {
    slab = HeapRegion.over(new Uint8Array(SLAB_BYTES))
    slabEnd = 0
  }
  copyBytes(slab.bytes, slabEnd, bytes, start, start + length)
  slabEnd += length
  return new SlabRegion(slab, slabEnd - length, length)
}
