import { withWords } from "../pipe/bytes.ts"
import { BLOB, CLOSE, PING } from "../pipe/Outlet.ts"
import type { InputWord } from "../pipe/Spin.ts"
import {
  ASLEEP,
  AWAKE,
  BALLAST,
  CAPACITY,
  DATA_START,
  DESCRIPTOR_BYTES,
  HEADER_BYTES,
  LOANS_TAKEN,
  MAX_BLOB_SIZE,
  MAX_DESCRIPTORS,
  READER_SLEEPS,
  SHOWN_COUNT,
  TAIL,
  WAKE_WRITER_AT,
  WRAP,
  WRITER_SLEEPS,
} from "./layout.ts"

export const EMPTY = 0
export const CORRUPT = -1

/** The writer learns how far we have read in steps of this size, since each step costs it a cache miss. */
const PUBLISH_BYTES = 4096

/**
 * The consumer's side of a ring. It makes no system call, and reads each header once. `next` and `skip` call no helpers,
 * because they are interpreted for a process's first thousands of messages.
 */
export class RingReader implements InputWord {
  readonly bytes: Uint8Array
  readonly words: Int32Array
  /** Where in `words` the next record's header is. */
  index = DATA_START >> 2
  /** Of the record that `next` found. */
  start = 0
  length = 0
  descriptors = 0

  #tail = 0
  #publishedTail = 0
  #recordBytes = 0
  #saidAsleep = true

  constructor(buffer: ArrayBuffer) {
    const bytes = withWords(new Uint8Array(buffer))
    this.bytes = bytes
    this.words = bytes.words
  }

  /** The next record's kind, `EMPTY` or `CORRUPT`. */
  next(): number {
    const header = Atomics.load(this.words, this.index)
    if (header === 0) return EMPTY
    const kind = header >>> 24
    const descriptors = (this.descriptors = (header >>> 16) & 0xff)
    const length = (this.length = header & 0xffff)
    const offset = this.#tail & (CAPACITY - 1)
    this.start = DATA_START + offset + HEADER_BYTES
    const isEmpty = length === 0 && descriptors === 0
    if (kind === WRAP) {
      this.#recordBytes = CAPACITY - offset
      return isEmpty && offset > 0 ? WRAP : CORRUPT
    }
    this.#recordBytes = HEADER_BYTES + ((length + 7) & ~7) + descriptors * DESCRIPTOR_BYTES
    if (offset + this.#recordBytes + HEADER_BYTES > CAPACITY) return CORRUPT
    if (kind === BLOB) return !isEmpty && length <= MAX_BLOB_SIZE && descriptors <= MAX_DESCRIPTORS ? BLOB : CORRUPT
    if (kind === BALLAST && descriptors === 0) return BALLAST
    return isEmpty && (kind === PING || kind === CLOSE) ? kind : CORRUPT
  }

  /** Moves past that record. True if the doorbell must be rung for a writer that waits for room. */
  skip(): boolean {
    const tail = (this.#tail = (this.#tail + this.#recordBytes) | 0)
    this.index = (DATA_START + (tail & (CAPACITY - 1))) >> 2
    if (((tail - this.#publishedTail) | 0) < PUBLISH_BYTES) return false
    const { words } = this
    Atomics.store(words, TAIL, (this.#publishedTail = tail))
    return (
      Atomics.load(words, WRITER_SLEEPS) !== 0 &&
      ((tail - Atomics.load(words, WAKE_WRITER_AT)) | 0) >= 0 &&
      Atomics.exchange(words, WRITER_SLEEPS, 0) !== 0
    )
  }

  get shownCount(): number {
    return Atomics.load(this.words, SHOWN_COUNT)
  }

  countLoan(): void {
    Atomics.add(this.words, LOANS_TAKEN, 1)
  }

  /** Asks for the doorbell. The caller must look at the ring once more before it sleeps. */
  sleep(): void {
    this.#saidAsleep = true
    Atomics.store(this.words, READER_SLEEPS, ASLEEP)
  }

  /** Whether the writer has answered the last `sleep`, and so will not ring again. */
  get hasBeenWoken(): boolean {
    return this.#saidAsleep && Atomics.load(this.words, READER_SLEEPS) === AWAKE
  }

  stayAwake(): void {
    if (this.#saidAsleep) Atomics.store(this.words, READER_SLEEPS, AWAKE)
    this.#saidAsleep = false
  }
}
