import type { Region, ViewConstructor } from "./Region.ts"

/** A smaller array is copied on every read, which costs less than caching it. */
const MIN_CACHED_BYTES = 1024

/**
 * Part of a received message. Each array has a buffer to itself, so that transferring it or writing to it harms neither
 * the message nor another array, and its `buffer` shows nothing else.
 */
export class CopyingRegion implements Region {
  declare readonly data: DataView
  declare readonly bytes: Buffer
  declare readonly start: number
  declare readonly length: number
  declare private readonly plain: Uint8Array | undefined
  /** Cached copies by offset, so that reading a field in a loop does not copy it each time. */
  declare private buffers: Map<number, ArrayBuffer> | undefined

  /** `plain` is the same as `bytes`, but no Buffer. It makes a small copy quicker. */
  constructor(memory: Pick<Region, "data" | "bytes"> & { readonly plain?: Uint8Array }, start: number, length: number) {
    this.data = memory.data
    this.bytes = memory.bytes
    this.start = start
    this.length = length
    this.plain = memory.plain
    this.buffers = undefined
  }

  view<View>(type: ViewConstructor<View>, offset: number, count: number): View {
    // V8 keeps a tiny array in its heap until its `buffer` is asked for, which takes several times as long as the copy.
    if ((type as unknown) === Uint8Array && count < MIN_CACHED_BYTES) {
      return (this.plain?.slice(offset, offset + count) ??
        new Uint8Array(this.data.buffer, offset, count).slice()) as View
    }
    return new type(this.bufferAt(offset, count * type.BYTES_PER_ELEMENT), 0, count)
  }

  forgetArrays(): void {
    this.buffers = undefined
  }

  protected bufferAt(offset: number, size: number): ArrayBuffer {
    if (!this.remembers(size)) return this.open(offset, size)
    const known = this.buffers?.get(offset)
    if (known?.byteLength === size) return known
    const buffer = this.open(offset, size)
    this.buffers ??= new Map()
    this.buffers.set(offset, buffer)
    return buffer
  }

  protected remembers(size: number): boolean {
    return size >= MIN_CACHED_BYTES
  }

  protected open(offset: number, size: number): ArrayBuffer {
    return new Uint8Array(this.data.buffer, offset, size).slice().buffer
  }
}
