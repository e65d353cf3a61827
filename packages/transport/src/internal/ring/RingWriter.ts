import { copyBytes, copyParts, withWords } from "../pipe/bytes.ts"
import {
  ASLEEP,
  AWAKE,
  BALLAST,
  CAPACITY,
  DATA_START,
  DESCRIPTOR_BYTES,
  HEADER_BYTES,
  LOANS_TAKEN,
  READER_SLEEPS,
  SHOWN_COUNT,
  TAIL,
  WAKE_WRITER_AT,
  WRAP,
  WRITER_SLEEPS,
} from "./layout.ts"

/** While the reader keeps up, the ring starts over at this offset: the rest stays out of memory and cache. */
const WARM_BYTES = 32 * 1024
const KEEPING_UP_BYTES = 8 * 1024
const CACHE_LINE = 64
const PREFETCH_BYTES = 32 * CACHE_LINE
/** A writer that found the ring full sleeps until only this much is unread, which leaves room for any record. */
const RESUME_BYTES = CAPACITY / 4

/** The producer's side of a ring. It makes no system call, and trusts nothing that it reads. */
export class RingWriter {
  isCorrupt = false
  readonly #words: Int32Array
  readonly #bytes: Uint8Array
  #head = 0
  /** The head's offset in the ring. */
  #offset = 0
  #tail = 0
  /** The offset up to which records fit without another look at the reader. */
  #limit = WARM_BYTES
  /** The offset up to which the cache lines have been fetched for writing. */
  #prefetched = 0

  constructor(buffer: ArrayBuffer) {
    const bytes = withWords(new Uint8Array(buffer))
    this.#bytes = bytes
    this.#words = bytes.words
    this.#words[READER_SLEEPS] = ASLEEP
  }

  get loansTaken(): number {
    return Atomics.load(this.#words, LOANS_TAKEN)
  }

  showCount(count: number): void {
    this.#words[SHOWN_COUNT] = count
  }

  /** Whether a record can be written now. */
  reserve(descriptors: number, length: number): boolean {
    // The next record's header is cleared along with this one.
    const needed = 2 * HEADER_BYTES + ((length + 7) & ~7) + descriptors * DESCRIPTOR_BYTES
    const end = this.#offset + needed
    return end <= this.#prefetched || (end <= this.#limit ? this.#prefetch(end) : this.#findRoom(needed))
  }

  /** After `reserve`. */
  write(kind: number, descriptors: number, bytes: Uint8Array, start: number, end: number): void {
    copyBytes(this.#bytes, DATA_START + this.#offset + HEADER_BYTES, bytes, start, end)
    this.#publish(kind, descriptors, end - start)
  }

  /** After `reserve`. */
  writeParts(kind: number, parts: ReadonlyArray<Uint8Array>, length: number): void {
    copyParts(this.#bytes, DATA_START + this.#offset + HEADER_BYTES, parts)
    this.#publish(kind, 0, length)
  }

  /** Takes up to `length` bytes of the room that there is, without touching them. */
  addBallast(length: number): void {
    const room = CAPACITY - Math.max(this.#offset, this.#unread())
    const taken = Math.min(length, room - 2 * HEADER_BYTES)
    if (taken > 0) this.#publish(BALLAST, 0, taken)
  }

  /** Only a hint. False once the ring has been closed. */
  get isReaderAsleep(): boolean {
    return this.#words[READER_SLEEPS] === ASLEEP
  }

  /** Whether the doorbell must be rung for what was written. True once for each sleep of the reader. */
  takeWakeRequest(): boolean {
    const words = this.#words
    return Atomics.load(words, READER_SLEEPS) !== AWAKE && Atomics.exchange(words, READER_SLEEPS, AWAKE) === ASLEEP
  }

  /** Asks for the doorbell once there is room. True if there is already, in which case it may not come. */
  sleep(): boolean {
    Atomics.store(this.#words, WAKE_WRITER_AT, this.#head - RESUME_BYTES)
    Atomics.store(this.#words, WRITER_SLEEPS, 1)
    return this.#unread() <= RESUME_BYTES
  }

  #publish(kind: number, descriptors: number, length: number): void {
    const offset = this.#offset
    const size = kind === WRAP ? CAPACITY - offset : HEADER_BYTES + ((length + 7) & ~7) + descriptors * DESCRIPTOR_BYTES
    this.#head = (this.#head + size) | 0
    this.#offset = this.#head & (CAPACITY - 1)
    this.#words[(DATA_START + this.#offset) >> 2] = 0
    // The reader polls this word, so a small message reaches it with no other cache line.
    Atomics.store(this.#words, (DATA_START + offset) >> 2, (kind << 24) | (descriptors << 16) | length)
  }

  #unread(): number {
    const tail = Atomics.load(this.#words, TAIL)
    if (((tail - this.#tail) | 0) < 0 || ((this.#head - tail) | 0) < 0) this.isCorrupt = true
    else this.#tail = tail
    return (this.#head - this.#tail) | 0
  }

  #findRoom(needed: number): boolean {
    let offset = this.#offset
    const unread = this.#unread()
    const freeAtStart = offset - unread
    const startsOver =
      offset + needed > CAPACITY ||
      (offset + needed > WARM_BYTES && unread <= KEEPING_UP_BYTES && needed <= freeAtStart)
    if (startsOver) {
      this.#limit = this.#prefetched = 0
      if (freeAtStart < HEADER_BYTES) return false
      this.#publish(WRAP, 0, 0)
      offset = 0
    }
    const free = CAPACITY - ((this.#head - this.#tail) | 0)
    this.#limit = Math.min(offset + free, CAPACITY, Math.max(offset + needed, offset + KEEPING_UP_BYTES, WARM_BYTES))
    return offset + needed <= this.#limit && this.#prefetch(offset + needed)
  }

  /**
   * The reader's core still has these cache lines from the last lap, and each atomic store would wait for one to come
   * back. Plain stores fetch many at once.
   */
  #prefetch(from: number): true {
    const to = (this.#prefetched = Math.min(from + PREFETCH_BYTES, this.#limit))
    const bytes = this.#bytes
    for (let offset = from; offset < to; offset += CACHE_LINE) bytes[DATA_START + offset] = 0
    return true
  }
}
