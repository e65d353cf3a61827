import { revokeAll } from "../Exposure.ts"
import type { Mapping } from "../mapping.ts"
import { Viewable } from "../Viewable.ts"
import type { BorrowedPool } from "./BorrowedPool.ts"
import type { Borrowing } from "./Borrowing.ts"

/** A stretch of a peer's pool, which the peer does not reuse until it is released. */
export class Loan extends Viewable {
  declare readonly pool: BorrowedPool
  /** What lies in the owner's allocations under this loan, and is released with it. */
  declare parts: Array<Loan> | undefined
  /** Its neighbours among the loans that have not gone back. */
  declare older: Loan | undefined
  declare newer: Loan | undefined
  declare private readonly borrowing: Borrowing
  declare private held: boolean

  constructor(borrowing: Borrowing, pool: BorrowedPool, start: number, length: number) {
    super(pool.shared, start, length)
    this.pool = pool
    this.parts = this.older = this.newer = undefined
    this.borrowing = borrowing
    this.held = true
  }

  get released(): boolean {
    return !this.held
  }

  /** Empties its views and returns it to the owner. Calling it again does nothing. */
  release(): void {
    if (!this.held) return
    this.held = false
    if (this.exposures === undefined && this.parts === undefined) return this.borrowing.giveBack(this)
    const all = [this, ...(this.parts ?? [])]
    for (const loan of all) loan.held = false
    const exposures = all.flatMap((loan) => loan.exposures ?? [])
    revokeAll(exposures, () => this.borrowing.giveBack(this))
  }

  /** For a released loan that has to go back though a transferred buffer may still show it. */
  freeze(): void {
    for (const loan of [this, ...(this.parts ?? [])]) {
      for (const exposure of loan.exposures ?? []) if (exposure.isReachable) loan.pool.freeze(exposure)
    }
  }

  protected prepareView(): Mapping {
    return this.pool.freshView(this.start, this.length)
  }
}

/** An inner allocation, released with the loan that covers it. */
export type Part = Omit<Loan, "release">
