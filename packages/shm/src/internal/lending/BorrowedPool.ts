import { native } from "#native"
import { systemError } from "#core/internal"
import type { Exposure } from "../Exposure.ts"
import { Mapping, PRIVATE, READ_ONLY } from "../mapping.ts"

/** One descriptor for /proc/self/pagemap, open while any pool needs it. Negative if it could not be opened. */
let pagemap = -1
let pagemapUsers = 0

const LEAST_TIDIED_BYTES = 8 * 2 ** 20

/**
 * A peer's pool. Scalars are read through a shared, read-only mapping. Views come from a private one, so that a write
 * to a view neither crashes nor reaches the owner.
 */
export class BorrowedPool {
  readonly arenaId: number
  readonly id: number
  readonly shared: Mapping
  /** Loans in it, and one more until the owner removes it. */
  holds = 1
  readonly named: boolean
  private readonly fd: number
  private copyOnWrite: Mapping | undefined
  private usesPagemap = false
  /** Every view since the last tidying lay between these offsets. */
  private exposedFrom = Infinity
  private exposedTo = 0
  private exposedBytes = 0
  private tidying: NodeJS.Immediate | undefined

  /** Takes the descriptor, unless it throws a MapError. */
  constructor(arenaId: number, id: number, fd: number, size: number, named: boolean, resource: string) {
    this.named = named
    this.arenaId = arenaId
    this.id = id
    this.fd = fd
    this.shared = new Mapping(fd, size, READ_ONLY, resource)
    if (named) this.shared.surviveTruncation()
  }

  get wasTruncated(): boolean {
    return this.named && (this.shared.wasTruncated || this.copyOnWrite?.wasTruncated === true)
  }

  /** The private mapping, showing the owner's bytes in this range whatever was written there before. */
  freshView(start: number, length: number): Mapping {
    const { resource, size } = this.shared
    if (this.copyOnWrite === undefined) {
      this.copyOnWrite = new Mapping(this.fd, size, PRIVATE, resource)
      if (this.named) this.copyOnWrite.surviveTruncation()
    }
    const mapping = this.copyOnWrite
    const from = start - (start % native.pageSize)
    if (from < this.exposedTo && start + length > this.exposedFrom) {
      const result = this.dropWritten(start, length)
      if (result < 0) throw systemError(result, "madvise", resource)
    }
    this.exposedFrom = Math.min(this.exposedFrom, from)
    this.exposedTo = Math.max(this.exposedTo, start + length)
    this.exposedBytes += length
    return mapping
  }

  /**
   * For when a loan has gone back. Looking for written pages takes about 20 µs a MiB, so after large views it
   * is done while the peer works on its next message, and not when that has come.
   */
  tidySoon(): void {
    const isWorthIt = this.exposedBytes >= Math.max(LEAST_TIDIED_BYTES, (this.exposedTo - this.exposedFrom) / 2)
    if (isWorthIt && !this.isViewed) this.tidying ??= setImmediate(() => this.tidy())
  }

  /** Gives a buffer that escaped us its own copy of each page, so that it never shows what the owner writes next. */
  freeze({ length, mapping, start }: Exposure): void {
    const { pageSize } = native
    for (let at = start - (start % pageSize); at < start + length; at += pageSize) Atomics.or(mapping.bytes, at, 0)
  }

  close(): void {
    clearImmediate(this.tidying)
    this.shared.close()
    this.copyOnWrite?.close()
    native.close(this.fd)
    if (this.usesPagemap && --pagemapUsers === 0 && pagemap >= 0) native.close(pagemap)
  }

  /** Whoever holds a view, even one that was transferred, may have written to it. */
  private get isViewed(): boolean {
    return native.countViews(this.copyOnWrite!.buffer) > 0
  }

  private tidy(): void {
    this.tidying = undefined
    if (this.isViewed) return
    if (this.dropWritten(this.exposedFrom, this.exposedTo - this.exposedFrom) < 0) return
    this.exposedFrom = Infinity
    this.exposedTo = this.exposedBytes = 0
  }

  private dropWritten(start: number, length: number): number {
    if (!this.usesPagemap && pagemapUsers++ === 0) pagemap = native.openPagemap()
    this.usesPagemap = true
    return native.dropWritten(this.copyOnWrite!.buffer, start, length, pagemap)
  }
}
