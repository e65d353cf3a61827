import { quote, systemError } from "#core/internal"
import { native } from "#native"
import { InvalidHandle, LendingFailed, Released } from "../../ShmError.ts"
import { type MapError, MAX_MAPPING_BYTES } from "../mapping.ts"
import { BorrowedPool } from "./BorrowedPool.ts"
import { Loan, type Part } from "./Loan.ts"

export interface BorrowingLimits {
  readonly maxBorrowedPools: number
  readonly maxBorrowedBytes: number
}

type ReturnLoan = (arenaId: number, poolId: number, offset: number) => void

/** The borrower's half of a Lending: the peer's pools, and what we hold in them. */
export class Borrowing {
  private readonly resource: string
  private readonly limits: BorrowingLimits
  readonly returnLoan: ReturnLoan
  private readonly pools = new Map<number, BorrowedPool>()
  private mappedPools = 0
  private mappedBytes = 0
  private newest: Loan | undefined
  private closed = false
  /** How many loans have not gone back. */
  count = 0

  constructor(resource: string, limits: BorrowingLimits, returnLoan: ReturnLoan) {
    this.resource = resource
    this.limits = limits
    this.returnLoan = returnLoan
  }

  addPool(arenaId: number, id: number, size: number, fdOrName: number | string): LendingFailed | MapError | undefined {
    const named = typeof fdOrName === "string"
    const fd = named ? native.shmOpen(fdOrName, false) : fdOrName
    if (named && fd < 0) return systemError(fd, "shm_open", `pool ${quote(fdOrName)}`)
    try {
      const reason = this.objection(id, size, named ? native.fileSize(fd) : native.sealedSize(fd))
      if (reason !== undefined) throw new LendingFailed({ resource: this.resource, reason })
      this.pools.set(id, new BorrowedPool(arenaId, id, fd, size, named, this.resource))
    } catch (error) {
      native.close(fd)
      return error as LendingFailed | MapError
    }
    this.mappedPools++
    this.mappedBytes += size
    return undefined
  }

  /** It stays mapped while we hold anything in it. */
  removePool(id: number): void {
    const pool = this.pools.get(id)
    if (this.pools.delete(id)) this.letGo(pool!)
  }

  /** The size of all the peer's pools. */
  get capacity(): number {
    return this.mappedBytes
  }

  /** Throws InvalidHandle or Released. */
  poolFor(poolId: number, offset: number, length: number): BorrowedPool {
    const pool = this.pools.get(poolId)
    if (pool !== undefined && offset >= 0 && length >= 0 && offset + length <= pool.shared.size) return pool
    if (this.closed) throw new Released({ resource: this.resource })
    const detail =
      pool === undefined
        ? `the peer has not lent pool ${poolId}`
        : `${length} bytes at ${offset} in a pool of ${pool.shared.size}`
    throw new InvalidHandle({ resource: this.resource, detail })
  }

  borrow(poolId: number, offset: number, length: number): Loan {
    const pool = this.poolFor(poolId, offset, length)
    if (pool.wasTruncated) throw new InvalidHandle({ resource: this.resource, detail: `pool ${poolId} was truncated` })
    const loan = new Loan(this, pool, offset, length)
    pool.holds++
    this.count++
    loan.older = this.newest
    if (this.newest !== undefined) this.newest.newer = loan
    return (this.newest = loan)
  }

  borrowPart(loan: Loan, poolId: number, offset: number, length: number): Part {
    if (loan.released) throw new Released({ resource: this.resource })
    const pool = this.poolFor(poolId, offset, length)
    const part = new Loan(this, pool, offset, length)
    pool.holds++
    ;(loan.parts ??= []).push(part)
    return part
  }

  giveBack(loan: Loan): void {
    const { newer, older, parts, pool } = loan
    if (newer === undefined && this.newest !== loan) return
    if (older !== undefined) older.newer = newer
    if (newer !== undefined) newer.older = older
    else this.newest = older
    loan.older = loan.newer = undefined
    this.count--
    if (parts !== undefined) for (const part of parts) this.letGo(part.pool)
    this.letGo(pool)
    this.returnLoan(pool.arenaId, pool.id, loan.start)
  }

  releaseAll(): void {
    for (let loan; (loan = this.newest) !== undefined;) {
      loan.release()
      if (this.newest !== loan) continue
      loan.freeze()
      this.giveBack(loan)
    }
  }

  close(): void {
    this.closed = true
    this.releaseAll()
    for (const id of this.pools.keys()) this.removePool(id)
  }

  private objection(id: number, size: number, realSize: number): string | undefined {
    const { maxBorrowedBytes, maxBorrowedPools } = this.limits
    if (this.closed) return "the session has closed"
    if (this.pools.has(id)) return `the peer lent pool ${id} twice`
    if (realSize < 0) return `the peer's pool ${id} is not a memfd sealed against shrinking`
    if (!(Number.isInteger(size) && size > 0 && size <= Math.min(realSize, MAX_MAPPING_BYTES))) {
      return `the peer's pool ${id} has ${realSize} bytes and was announced with ${size}`
    }
    if (this.mappedPools >= maxBorrowedPools) return `the peer lent over ${maxBorrowedPools} pools`
    if (this.mappedBytes + size > maxBorrowedBytes) {
      return `the peer lent over ${maxBorrowedBytes} bytes`
    }
    return undefined
  }

  private letGo(pool: BorrowedPool): void {
    if (--pool.holds > 0) return pool.tidySoon()
    this.mappedPools--
    this.mappedBytes -= pool.shared.size
    pool.close()
  }
}
