import { native } from "#native"
import { type Mapping, PRIVATE, roundUp } from "../mapping.ts"
import { OffsetMap } from "../OffsetMap.ts"
import { hasSpareWindows, type Pin, type Pinnable } from "./budget.ts"
import { type Claim, Window, type WindowSource } from "./Window.ts"

/** A block that is lent again while arrays over it are alive needs another mapping. This many are kept warm. */
export const WARM_WINDOWS = 32
const FEWEST_WARM_WINDOWS = 4

export interface PoolTerms extends WindowSource, Pick<Pinnable, "arenaLimit" | "lender"> {}

/** A pool that holds a peer's messages. Scalars are read through one shared mapping, and arrays lie in windows. */
export class BorrowedPool implements Pinnable {
  readonly shared: Mapping
  readonly arenaLimit: number
  readonly lender: Pinnable["lender"]
  readonly pins = new OffsetMap<Pin>()
  readonly #terms: PoolTerms
  readonly #warm: Array<Window> = []
  #forObjects: Window | undefined = undefined
  /** Those that close with their last claim. */
  readonly #others = new Set<Window>()

  /** Takes the descriptor. `shared` stays the caller's to close. */
  constructor(shared: Mapping, terms: PoolTerms) {
    this.shared = shared
    this.arenaLimit = terms.arenaLimit
    this.lender = terms.lender
    this.#terms = terms
  }

  get wasTruncated(): boolean {
    return this.#terms.named && (this.shared.wasTruncated || this.#windows.some(({ mapping }) => mapping.wasTruncated))
  }

  /** Pages that no other message's arrays share, so that a write to one never shows in another. Throws a MapError. */
  claimForMessage(offset: number, length: number): Claim {
    const [start, end] = this.#pagesOf(offset, length)
    const isPrivate = this.#terms.access === PRIVATE
    const free = this.#warm.find((window) => !isPrivate || window.isFree(start, end))
    if (free !== undefined) return free.claim(start, end)
    if (this.#warm.length < (hasSpareWindows() ? WARM_WINDOWS : FEWEST_WARM_WINDOWS)) {
      this.#warm.push(new Window(this.#terms))
      return this.#warm.at(-1)!.claim(start, end)
    }
    const window = new Window(this.#terms, start, end - start)
    const claim = window.claim(start, end)
    this.#retire(window)
    return claim
  }

  /** Objects share pages, since they can be tiny. Throws a MapError. */
  claimForObject(offset: number, length: number): Claim {
    this.#forObjects ??= new Window(this.#terms)
    return this.#forObjects.claim(...this.#pagesOf(offset, length))
  }

  /** For a caller that watches its own views. Throws a MapError. */
  refreshed(offset: number, length: number): Mapping {
    this.#forObjects ??= new Window(this.#terms)
    this.#forObjects.refresh(...this.#pagesOf(offset, length))
    return this.#forObjects.mapping
  }

  /** Parts an object's arrays from the pool, so that its loan can go back. */
  makePrivate(claim: Claim): void {
    claim.window.makePrivate(claim)
    if (claim.window !== this.#forObjects) return
    this.#forObjects = undefined
    this.#retire(claim.window)
  }

  /** `mayBeReused` says whether the owner may write again to what arrays still show. */
  close(mayBeReused: boolean): void {
    for (const window of this.#windows) window.abandon(mayBeReused)
    this.#others.clear()
    this.#warm.length = 0
    this.#forObjects = undefined
    native.close(this.#terms.fd)
  }

  get #windows(): Array<Window> {
    return [...this.#warm, ...this.#others, this.#forObjects].filter((window) => window !== undefined)
  }

  #pagesOf(offset: number, length: number): [start: number, end: number] {
    const end = Math.min(roundUp(offset + length, native.pageSize), this.#terms.size)
    return [offset - (offset % native.pageSize), end]
  }

  #retire(window: Window): void {
    this.#others.add(window)
    window.closeWhenUnclaimed(() => this.#others.delete(window))
  }
}
