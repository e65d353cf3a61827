import type { ViewConstructor } from "#core/internal"
import { native } from "#native"
import { bufferOrThrow, type Mapping } from "./mapping.ts"

const FIRST_CHECK_MS = 4
const LAST_CHECK_MS = 1000

const holders = new WeakMap<ArrayBuffer, object>()
let lastTicket = 0

const lingering = new Map<Exposure, () => void>()
let timer: NodeJS.Timeout | undefined
let timerDelay = 0

const checkLingeringAfter = (delay: number): void => {
  clearTimeout(timer)
  timerDelay = delay
  timer = setTimeout(() => {
    timer = undefined
    for (const [exposure, done] of lingering) {
      if (exposure.isReachable) continue
      lingering.delete(exposure)
      done()
    }
    if (lingering.size > 0 && timer === undefined) checkLingeringAfter(Math.min(delay * 2, LAST_CHECK_MS))
  }, delay).unref()
}

/** The detachable buffer through which a user sees one stretch of a pool. */
export class Exposure {
  readonly mapping: Mapping
  readonly start: number
  readonly length: number
  private readonly ticket = ++lastTicket
  /** `start`, rounded down so that an aligned offset in the pool is aligned in the buffer too. */
  private readonly base: number
  private strong: ArrayBuffer | undefined
  private weak: WeakRef<ArrayBuffer> | undefined

  /** With a `holder`, the buffer keeps that alive, and this keeps neither alive. Throws a MapError. */
  constructor(mapping: Mapping, start: number, length: number, holder?: object) {
    this.mapping = mapping
    this.start = start
    this.length = length
    this.base = start - (start % 8)
    const result = native.view(mapping.buffer, this.base, start + length - this.base, this.ticket)
    const buffer = bufferOrThrow(result, mapping.resource)
    if (holder === undefined) {
      this.strong = buffer
    } else {
      this.weak = new WeakRef(buffer)
      holders.set(buffer, holder)
    }
  }

  /** Undefined once it has been collected, revoked, or transferred by the user. */
  get buffer(): ArrayBuffer | undefined {
    const buffer = this.strong ?? this.weak?.deref()
    return buffer !== undefined && (buffer.byteLength > 0 || this.length === 0) ? buffer : undefined
  }

  get isReachable(): boolean {
    return native.isViewed(this.mapping.buffer, this.ticket) === 1
  }

  view<View>(type: ViewConstructor<View>, offset: number, count: number): View {
    return new type(this.buffer!, offset - this.base, count)
  }

  /** Empties every view. False if the memory may have been moved to a buffer that we cannot detach. */
  revoke(): boolean {
    const buffer = this.buffer
    this.strong = this.weak = undefined
    return buffer === undefined ? !this.isReachable : native.detach(buffer) === 0
  }

  /** For when `revoke` gave false: calls back once that other buffer has been collected, or the mapping closed. */
  whenUnreachable(done: () => void): void {
    lingering.set(this, done)
    if (timer === undefined || timerDelay > FIRST_CHECK_MS) checkLingeringAfter(FIRST_CHECK_MS)
  }
}

/** Revokes them all, and calls `done` when no JavaScript can reach their memory: as a rule, before it returns. */
export const revokeAll = (exposures: Iterable<Exposure>, done: () => void): void => {
  let pending = 1
  const finishOne = (): void => {
    if (--pending === 0) done()
  }
  for (const exposure of exposures) {
    if (exposure.revoke()) continue
    pending++
    exposure.whenUnreachable(finishOne)
  }
  finishOne()
}
