import { markAsUntransferable } from "node:worker_threads"
import { copyBytes, noBytes } from "./bytes.ts"

/** V8 keeps an array this small in its heap. Any larger ArrayBuffer costs over a microsecond. */
const MAX_HEAP_BYTES = 64
const MAX_SHARED_BYTES = 4096
const SLAB_BYTES = 16 * 1024

/** Where one pipe's blobs are copied to. Not one for all, so that a blob's `buffer` shows nothing from another peer. */
export class Slab {
  #bytes: Uint8Array = noBytes
  /** Kept, since the `buffer` getter calls into C++. */
  #buffer: ArrayBufferLike = noBytes.buffer
  #used = 0

  copy(from: Uint8Array, start: number, length: number): Uint8Array {
    if (length <= MAX_HEAP_BYTES || length > MAX_SHARED_BYTES) return from.slice(start, start + length)
    if (this.#used + length > this.#bytes.length) this.#renew()
    const at = this.#used
    this.#used += (length + 7) & ~7
    copyBytes(this.#bytes, at, from, start, start + length)
    return new Uint8Array(this.#buffer, at, length)
  }

  #renew(): void {
    this.#bytes = new Uint8Array(SLAB_BYTES)
    this.#buffer = this.#bytes.buffer
    this.#used = 0
    // Transferring one blob would empty its neighbours.
    markAsUntransferable(this.#buffer)
  }
}
