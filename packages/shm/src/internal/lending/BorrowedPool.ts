import { native } from "#native"
import { systemError } from "#core/internal"
import type { Exposure } from "../Exposure.ts"
import { Mapping, PRIVATE, READ_ONLY } from "../mapping.ts"

/** One descriptor for /proc/self/pagemap, open while any pool needs it. Negative if it could not be opened. */
let pagemap = -1
let pagemapUsers = 0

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
  /** Every view so far lay between these offsets. */
  private exposedFrom = Infinity
  private exposedTo = 0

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
      if (!this.usesPagemap && pagemapUsers++ === 0) pagemap = native.openPagemap()
      this.usesPagemap = true
      const result = native.dropWritten(mapping.buffer, start, length, pagemap)
      if (result < 0) throw systemError(result, "madvise", resource)
    }
    this.exposedFrom = Math.min(this.exposedFrom, from)
    this.exposedTo = Math.max(this.exposedTo, start + length)
    return mapping
  }

  /** Gives a buffer that escaped us its own copy of each page, so that it never shows what the owner writes next. */
  freeze({ length, mapping, start }: Exposure): void {
    const { pageSize } = native
    for (let at = start - (start % pageSize); at < start + length; at += pageSize) Atomics.or(mapping.bytes, at, 0)
  }

  close(): void {
    this.shared.close()
    this.copyOnWrite?.close()
    native.close(this.fd)
    if (this.usesPagemap && --pagemapUsers === 0 && pagemap >= 0) native.close(pagemap)
  }
}
