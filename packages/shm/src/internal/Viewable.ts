import type { Region, ViewConstructor } from "#core/internal"
import { Released } from "../ShmError.ts"
import { Exposure } from "./Exposure.ts"
import type { Mapping } from "./mapping.ts"

/** A Region in a pool, whose views share one buffer, made when the first is asked for. */
export abstract class Viewable implements Region {
  declare readonly data: DataView
  declare readonly bytes: Buffer
  declare readonly start: number
  declare readonly length: number
  /** The last is the current one. There are more only after a user has transferred a buffer. */
  declare protected exposures: Array<Exposure> | undefined

  constructor(mapping: Mapping, start: number, length: number) {
    this.data = mapping.data
    this.bytes = mapping.bytes
    this.start = start
    this.length = length
    this.exposures = undefined
  }

  abstract get released(): boolean

  /** The mapping that views come from, made ready for a new one. */
  protected abstract prepareView(): Mapping

  /** Throws Released, or a MapError. */
  view<View>(type: ViewConstructor<View>, offset: number, count: number): View {
    return this.expose(undefined).view(type, offset, count)
  }

  /**
   * The same stretch, for an owner that calls `release` from a FinalizationRegistry on `holder`. The result and its
   * views keep `holder` alive, while this object keeps alive neither `holder` nor the views.
   */
  heldBy(holder: object): Region {
    return new HeldRegion(this, holder)
  }

  expose(holder: object | undefined): Exposure {
    if (this.released) throw new Released({ resource: "shared memory" })
    const current = this.exposures?.at(-1)
    if (current?.buffer !== undefined) return current
    const exposure = new Exposure(this.prepareView(), this.start, this.length, holder)
    ;(this.exposures ??= []).push(exposure)
    return exposure
  }
}

class HeldRegion implements Region {
  declare readonly data: DataView
  declare readonly bytes: Buffer
  declare readonly start: number
  declare readonly length: number
  declare private readonly source: Viewable
  declare private readonly holder: object
  /** Kept, so that the buffer is collected with the holder and not before. */
  declare buffer: ArrayBuffer | undefined

  constructor(source: Viewable, holder: object) {
    this.data = source.data
    this.bytes = source.bytes
    this.start = source.start
    this.length = source.length
    this.source = source
    this.holder = holder
    this.buffer = undefined
  }

  view<View>(type: ViewConstructor<View>, offset: number, count: number): View {
    const exposure = this.source.expose(this.holder)
    this.buffer = exposure.buffer
    return exposure.view(type, offset, count)
  }
}
