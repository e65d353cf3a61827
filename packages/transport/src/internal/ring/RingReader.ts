import { native } from "#native"
import { BLOB, CLOSE, PING } from "../pipe/Outlet.ts"
import * as layout from "./layout.ts"

const { BALLAST, CAPACITY, DATA_START, HEADER_BYTES, MAX_BLOB_SIZE, MAX_DESCRIPTORS, WRAP } = layout
const { ASLEEP, AWAKE, YIELDING } = layout
const { LOANS_TAKEN, READER_SLEEPS, SHOWN_COUNT, TAIL, WAKE_WRITER_AT, WRITER_SLEEPS } = layout
const { descriptorsOf, headerIndex, kindOf, lengthOf, offsetOf, recordBytes } = layout

export const EMPTY = 0
export const CORRUPT = -1

/** The writer learns how far we have read in steps of this size, since each step costs it a cache miss. */
const PUBLISH_BYTES = 4096

/** The consumer's side of a ring. It makes no system call, and reads each header once. */
export class RingReader {
  readonly bytes: Uint8Array
  /** Of the record that `next` found. */
  start = 0
  length = 0
  descriptors = 0

  readonly #words: Int32Array
  #tail = 0
  #published = 0
  #size = 0
  #saidAsleep = true

  constructor(buffer: ArrayBuffer) {
    this.#words = new Int32Array(buffer)
    this.bytes = new Uint8Array(buffer)
  }

  /** The next record's kind, `EMPTY` or `CORRUPT`. */
  next(): number {
    const word = Atomics.load(this.#words, headerIndex(this.#tail))
    if (word === 0) return EMPTY
    const kind = kindOf(word)
    const offset = offsetOf(this.#tail)
    this.start = DATA_START + offset + HEADER_BYTES
    this.length = lengthOf(word)
    this.descriptors = descriptorsOf(word)
    const isBare = this.length === 0 && this.descriptors === 0
    if (kind === WRAP) {
      this.#size = CAPACITY - offset
      return isBare && offset > 0 ? WRAP : CORRUPT
    }
    this.#size = recordBytes(this.descriptors, this.length)
    if (offset + this.#size + HEADER_BYTES > CAPACITY) return CORRUPT
    if (kind === BLOB)
      return !isBare && this.length <= MAX_BLOB_SIZE && this.descriptors <= MAX_DESCRIPTORS ? BLOB : CORRUPT
    if (kind === BALLAST && this.descriptors === 0) return BALLAST
    return isBare && (kind === PING || kind === CLOSE) ? kind : CORRUPT
  }

  /** Moves past that record. True if the doorbell must be rung for a writer that waits for room. */
  skip(): boolean {
    const tail = (this.#tail = (this.#tail + this.#size) | 0)
    if (((tail - this.#published) | 0) < PUBLISH_BYTES) return false
    const words = this.#words
    Atomics.store(words, TAIL, (this.#published = tail))
    return (
      Atomics.load(words, WRITER_SLEEPS) !== 0 &&
      ((tail - Atomics.load(words, WAKE_WRITER_AT)) | 0) >= 0 &&
      Atomics.exchange(words, WRITER_SLEEPS, 0) !== 0
    )
  }

  /** Waits for the next record, as `native.spinOnWord` does. */
  spin(micros: number, yieldsCpu: boolean): number {
    return native.spinOnWord(this.#words, headerIndex(this.#tail), micros, yieldsCpu)
  }

  get shownCount(): number {
    return Atomics.load(this.#words, SHOWN_COUNT)
  }

  countLoan(): void {
    Atomics.add(this.#words, LOANS_TAKEN, 1)
  }

  /** Asks for the doorbell. The caller must look at the ring once more before it sleeps. */
  sleep(): void {
    this.#saidAsleep = true
    Atomics.store(this.#words, READER_SLEEPS, ASLEEP)
  }

  /** Whether the writer has answered the last `sleep`, and so will not ring again. */
  get isRoused(): boolean {
    return this.#saidAsleep && Atomics.load(this.#words, READER_SLEEPS) === AWAKE
  }

  /** Asks for the CPU back in place of the doorbell. Only a hint: the caller does not sleep on it. */
  sayYielding(): void {
    this.#saidAsleep = true
    this.#words[READER_SLEEPS] = YIELDING
  }

  stayAwake(): void {
    if (this.#saidAsleep) Atomics.store(this.#words, READER_SLEEPS, AWAKE)
    this.#saidAsleep = false
  }
}
