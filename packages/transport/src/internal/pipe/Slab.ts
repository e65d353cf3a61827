import { CopyingRegion, type Region } from "#core/internal"
import { markAsUntransferable } from "node:worker_threads"
import { copyBytes, withWords } from "./bytes.ts"

/** V8 keeps an array this small in its heap. Any larger ArrayBuffer costs over a microsecond. */
const MAX_HEAP_BYTES = 64
const MAX_SHARED_BYTES = 4096
/** Slabs double up to this, so that a quiet pipe takes little memory. */
const MAX_SLAB_BYTES = 32 * 1024
const FIRST_SLAB_BYTES = 1024

interface Memory extends Pick<Region, "data" | "bytes"> {
  /** Kept, since the `buffer` getter calls into C++. */
  readonly buffer: ArrayBuffer
  readonly plain: Uint8Array
}

const memoryOver = (buffer: ArrayBuffer): Memory => ({
  buffer,
  data: new DataView(buffer),
  bytes: Buffer.from(buffer),
  plain: withWords(new Uint8Array(buffer)),
})

const noMemory = memoryOver(new ArrayBuffer(0))

/** A region with a buffer to itself. */
export const ownRegion = ({ buffer, length }: Uint8Array<ArrayBuffer>): Region =>
  new CopyingRegion({ data: new DataView(buffer), bytes: Buffer.from(buffer) }, 0, length)

/**
 * A buffer that one pipe's small blobs and messages are copied into, since allocating one for each costs more than
 * sending it. Each pipe has its own, so that a blob's `buffer` shows nothing from another peer.
 */
export class Slab {
  #memory: Memory = noMemory
  #size = 0
  #used = 0

  /** For a user to keep. */
  blob(from: Uint8Array, start: number, length: number): Uint8Array {
    if (length <= MAX_HEAP_BYTES || length > MAX_SHARED_BYTES) return from.slice(start, start + length)
    if (this.#used + length > this.#size) this.#renew(length)
    const at = this.#used
    this.#used += (length + 7) & ~7
    copyBytes(this.#memory.plain, at, from, start, start + length)
    return new Uint8Array(this.#memory.buffer, at, length)
  }

  /** For a reader. `from` is no Buffer. */
  region(from: Uint8Array, start: number, length: number): Region {
    if (length > MAX_SHARED_BYTES) return ownRegion(from.slice(start, start + length))
    if (this.#used + length > this.#size) this.#renew(length)
    const at = this.#used
    this.#used += (length + 7) & ~7
    copyBytes(this.#memory.plain, at, from, start, start + length)
    return new CopyingRegion(this.#memory, at, length)
  }

  #renew(length: number): void {
    this.#size = Math.max(length, FIRST_SLAB_BYTES, Math.min(2 * this.#size, MAX_SLAB_BYTES))
    this.#memory = memoryOver(new ArrayBuffer(this.#size))
    this.#used = 0
    // Transferring one blob would empty its neighbours.
    markAsUntransferable(this.#memory.buffer)
  }
}
