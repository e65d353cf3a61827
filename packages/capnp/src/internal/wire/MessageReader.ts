import type { Region, ViewConstructor } from "#core/internal"
import { ReadLimitExceeded } from "../../CapnpError.ts"
import { isStackOverflow, malformed, released } from "../failures.ts"
import { once } from "../generate.ts"
import type { MessageBuilder } from "./MessageBuilder.ts"
import type { ReadOptions } from "../model.ts"

export interface ReadLimits {
  /** When undefined, it follows the size of the message. */
  readonly maxTraversalBytes: number | undefined
  readonly maxDepth: number
  readonly maxSegments: number
}

export const defaultLimits: ReadLimits = { maxTraversalBytes: undefined, maxDepth: 64, maxSegments: 2 ** 20 }

/** For messages that this process built. */
export const noLimits: ReadLimits = { maxTraversalBytes: Infinity, maxDepth: Infinity, maxSegments: Infinity }

export const resolveLimits = (options?: ReadOptions): ReadLimits =>
  options === undefined
    ? defaultLimits
    : {
        maxTraversalBytes: options.maxTraversalBytes,
        maxDepth: options.maxDepth ?? defaultLimits.maxDepth,
        maxSegments: options.maxSegments ?? defaultLimits.maxSegments,
      }

const MiB = 2 ** 20

/** How many times over lazy reads may visit a message. */
const lazyPasses = 64

/** What one Value may take. V8 ends the process, without throwing, when its heap is full. */
const maxValueBytes = once(() =>
  Math.floor(process.getBuiltinModule("node:v8").getHeapStatistics().heap_size_limit / 2),
)

/** A Value up to this size needs no check. It starts below any heap's limit, so that most programs never ask for theirs. */
let safeValueBytes = MiB

/** For parts of a Value that take no room in the message: how many bytes of heap count as one byte of the budget. */
const heapBytesPerByte = 16

/** A region as part of one message. Positions are offsets in `data`, up to 2^32: bit operators would break them. */
export class Segment {
  declare readonly message: MessageReader
  declare readonly region: Region
  declare readonly data: DataView
  declare readonly bytes: Buffer
  declare readonly id: number
  declare readonly start: number
  /** The end of what can be read. A builder moves it towards `limit`. */
  declare end: number
  declare readonly limit: number
  declare zeroed: boolean

  constructor(message: MessageReader, region: Region, id: number) {
    const { start, length } = region
    const end = start + Math.min(length - (length % 8), 2 ** 32)
    this.message = message
    this.region = region
    this.data = region.data
    this.bytes = region.bytes
    this.id = id
    this.start = start
    this.end = end
    this.limit = end
    this.zeroed = false
  }

  /** Memory for a user to keep. */
  view<View>(type: ViewConstructor<View>, position: number, count: number): View {
    this.message.viewed = true
    return this.region.view(type, position, count)
  }
}

export class MessageReader {
  declare readonly regions: ReadonlyArray<Region>
  declare readonly limits: ReadLimits
  declare readonly byteLength: number
  declare released: boolean
  /** Whether a typed array over its memory was handed out. */
  declare viewed: boolean
  /** Set if this is a builder's own view of its message. */
  declare builder: MessageBuilder | undefined
  declare segments: Array<Segment | undefined> | undefined
  declare private firstSegment: Segment | undefined
  declare private budget: number
  declare private spent: number
  /** Once `spent` is past this, the conversion under way must have visited some byte twice. 0 if there is none. */
  declare private singlePassEnd: number
  /** Roughly what that conversion has put on the heap. */
  declare private heapBytes: number

  constructor(regions: ReadonlyArray<Region>, limits: ReadLimits) {
    if (!(regions.length <= limits.maxSegments)) {
      throw new ReadLimitExceeded({ option: "maxSegments", limit: limits.maxSegments })
    }
    let byteLength = 0
    for (let id = 0; id < regions.length; id++) byteLength += regions[id]!.length
    this.regions = regions
    this.limits = limits
    this.byteLength = byteLength
    this.released = false
    this.viewed = false
    this.builder = undefined
    this.segments = undefined
    this.firstSegment = undefined
    // Infinity is not stored here, as one double would make every message box this field.
    this.budget = limits === noLimits ? 0 : (limits.maxTraversalBytes ?? lazyPasses * (byteLength + MiB))
    this.spent = 0
    this.singlePassEnd = 0
    this.heapBytes = 0
  }

  release(): void {
    this.released = true
  }

  /** The segment that starts with the root pointer. */
  first(): Segment {
    if (this.released) released()
    if (this.firstSegment !== undefined) return this.firstSegment
    const region = this.regions[0]
    if (region === undefined || region.length < 8) malformed("it has no root pointer")
    return (this.firstSegment = new Segment(this, region, 0))
  }

  segment(id: number): Segment {
    const known = this.segments?.[id]
    if (known !== undefined) return known
    const region = this.regions[id] ?? malformed(`a far pointer names segment ${id}, which does not exist`)
    this.segments ??= Array.from({ length: this.regions.length })
    return (this.segments[id] = new Segment(this, region, id))
  }

  /** Accounts for an object that a pointer led to. */
  charge(bytes: number, depth: number): void {
    if (!((this.spent += bytes) <= this.budget && depth <= this.limits.maxDepth)) this.exceeded(depth)
  }

  /** A default that `convert` reads from the schema's own bytes is not charged to a well-formed message. */
  convertDefault<A>(convert: () => A): A {
    const { spent } = this
    const value = convert()
    if (this.singlePassEnd > 0 && spent <= this.singlePassEnd) {
      this.chargeHeap(this.spent - spent)
      this.spent = spent
    }
    return value
  }

  /**
   * Accounts for `heapBytes` of a Value. They are charged to the budget only once some byte must have been visited
   * twice, since until then the schema bounds them. `nestedBytes` are sure to follow, and make it fail early.
   */
  chargeHeap(heapBytes: number, nestedBytes = 0): void {
    if (this.spent > this.singlePassEnd) this.charge(Math.ceil(heapBytes / heapBytesPerByte), 0)
    if ((this.heapBytes += heapBytes) + nestedBytes > safeValueBytes) this.checkHeap(nestedBytes)
  }

  /** `charge` and then `chargeHeap`, in one call, for generated code. */
  chargeWithHeap(bytes: number, depth: number, heapBytes: number, nestedBytes: number): void {
    if (!((this.spent += bytes) <= this.budget && depth <= this.limits.maxDepth)) this.exceeded(depth)
    if (this.spent > this.singlePassEnd || this.heapBytes + heapBytes + nestedBytes > safeValueBytes)
      this.chargeHeap(heapBytes, nestedBytes)
    else this.heapBytes += heapBytes
  }

  private checkHeap(nestedBytes: number): void {
    safeValueBytes = maxValueBytes()
    const limit = Math.max(safeValueBytes, this.limits.maxTraversalBytes ?? 0)
    if (this.heapBytes + nestedBytes > limit) throw new ReadLimitExceeded({ option: "maxTraversalBytes", limit })
  }

  private exceeded(depth: number): void {
    const { limits } = this
    if (limits === noLimits) this.spent = 0
    else if (depth <= limits.maxDepth) throw new ReadLimitExceeded({ option: "maxTraversalBytes", limit: this.budget })
    else throw new ReadLimitExceeded({ option: "maxDepth", limit: limits.maxDepth })
  }

  /**
   * Runs a copy or a conversion of the object at `depth`. It visits each byte of a well-formed message once, so it gets
   * a tight budget. Near the root that budget is separate, so the conversion can be repeated. A sender can make any
   * number of deeper objects, so converting one is charged to the message's budget too.
   */
  traverse<A, Argument = undefined>(depth: number, run: (argument: Argument) => A, argument?: Argument): A {
    if (this.released) released()
    const { budget, spent, singlePassEnd, heapBytes } = this
    const nearRoot = depth <= 2
    if (this.limits !== noLimits) {
      const own = this.limits.maxTraversalBytes ?? 2 * this.byteLength + 8 * MiB
      if (nearRoot) this.spent = 0
      this.budget = nearRoot ? own : Math.min(budget, spent + own)
      this.singlePassEnd = nearRoot ? this.byteLength : Math.min(spent + this.byteLength, lazyPasses * this.byteLength)
    }
    try {
      return run(argument!)
    } catch (error) {
      throw isStackOverflow(error) ? new ReadLimitExceeded({ option: "maxDepth", limit: this.limits.maxDepth }) : error
    } finally {
      this.budget = budget
      this.singlePassEnd = singlePassEnd
      this.heapBytes = heapBytes
      if (nearRoot) this.spent = spent
    }
  }
}
