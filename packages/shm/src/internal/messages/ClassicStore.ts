import { quietly } from "#core/internal"
import { BorrowedMemory } from "../borrowed/BorrowedMemory.ts"
import type { Holdings } from "../borrowed/Holding.ts"
import { type ClassicPool, countOffset } from "../classic/ClassicPool.ts"
import { afterViews, ClassicRegion, ClassicSpace } from "../classic/ClassicSpace.ts"
import { classicHandle, handleData, POOL_HANDLE_BYTES, poolIndexOf, sessionHandle } from "../handle.ts"
import { roundUp } from "../mapping.ts"
import { readU64 } from "../words.ts"
import type { MessageStore, Parcel, Segments } from "./MessageStore.ts"
import { LIST_BYTES, NODE_BYTES, readSegments, segmentList, USED, writeNode } from "./segmentList.ts"

/** With its block's header, this fills 1 KiB. */
const MIN_SEGMENT_BYTES = 1016
/** The smallest block has a spare word after a list and its count. A random mark there tells when it was reused. */
const MARK = LIST_BYTES + 8
/** A peer that lets go of a list while the pool's lock is taken frees its memory later, on a timer. */
const FREEING_MILLIS = 1000

/** A message's list, of which we hold one reference. It owns the buffers: whoever holds it last frees them. */
interface List {
  readonly space: ClassicSpace
  readonly nodes: ReadonlyArray<number>
  /** Its segments that the builder has not released. */
  unreleased: number
}

class Segment extends ClassicRegion {
  list: List | undefined

  release(): void {
    if (!this.pool.holders.delete(this)) return
    const { list, pool, start } = this
    quietly(() =>
      afterViews([this], () => {
        if (list === undefined) pool.free(start)
        else if (--list.unreleased === 0) list.space.release()
      }),
    )
  }
}

let isWarm = false

const segmentsOf = (body: Segments): Array<Segment> =>
  Array.from({ length: body.segmentCount }, (_, index) => body.region(index) as Segment)

/** SHM-classic's messages, made of separate blocks in just the shape that C++ frees. */
export class ClassicStore implements MessageStore {
  private readonly pool: ClassicPool
  /** The session's pool and the app's, if the peer takes a body from either. Flow-IPC takes it from `pool` alone. */
  private readonly pools: ReadonlyArray<ClassicPool>
  /** Lists that the peer may still hold, each with its mark. */
  private sent = new Map<number, number>()
  private pruneAt = 64
  private lastSeenOnLoan = -Infinity

  constructor(pool: ClassicPool, pools: ReadonlyArray<ClassicPool> = []) {
    this.pool = pool
    this.pools = pools
  }

  get freeBytes(): number {
    const { capacity, used } = this.pool.usage
    return capacity - used
  }

  /** Once in a thread, since compiling the allocator takes milliseconds. */
  warmUp(lendToSelf: (store: MessageStore) => void): void {
    if (isWarm) return
    isWarm = true
    quietly(() => lendToSelf(new ClassicStore(this.pool)))
  }

  mayRegainMemory(): boolean {
    // Before pruning, since the last of them may have been freed only just now.
    const now = performance.now()
    if (this.sent.size > 0) this.lastSeenOnLoan = now
    this.prune()
    return now - this.lastSeenOnLoan < FREEING_MILLIS
  }

  allocateSegment(minBytes: number): Segment {
    return this.segment(Math.max(MIN_SEGMENT_BYTES, roundUp(minBytes, 8)))
  }

  /** A peer may be reading the list, so a message that has gained a segment since it was sent has to be copied. */
  accepts(body: Segments): boolean {
    const segments = segmentsOf(body)
    const { list, pool } = segments[0]!
    if (pool !== this.pool && !this.pools.includes(pool)) return false
    return segments.every((segment) => segment instanceof Segment && segment.pool === pool && segment.list === list)
  }

  prepare(): undefined {
    return undefined
  }

  lend(lead: Uint8Array, body: Segments | undefined): Array<Uint8Array> {
    const copy = this.segment(lead.length)
    try {
      copy.bytes.set(lead, copy.start)
      const lists = [this.listOf([copy], () => lead.length)]
      if (body !== undefined) lists.push(this.listOf(segmentsOf(body), (index) => body.used(index)))
      return lists.map(({ space }) => this.lendList(space))
    } finally {
      copy.release()
    }
  }

  borrow(handle: Uint8Array, maxSegments: number, channel: Holdings): Parcel {
    const named = this.pools[poolIndexOf(handle)]
    const pool = named ?? this.pool
    const inPool = named === undefined ? handle : handle.subarray(0, POOL_HANDLE_BYTES)
    const space = new ClassicSpace(pool, segmentList)
    space.borrow(readU64(handleData(inPool, POOL_HANDLE_BYTES, space.resource), 0))
    // The message releases it, since a closing pool has to deal with the message's arrays first.
    pool.holders.delete(space)
    const memory = new BorrowedMemory(pool.holdings, channel, false)
    memory.onReturn(() => quietly(() => space.release()))
    try {
      const segments = readSegments(space, space.root, maxSegments, (address, length) =>
        memory.region(pool.borrowed, address, length),
      )
      return { segments, memory }
    } catch (error) {
      memory.end()
      throw error
    }
  }

  private lendList(space: ClassicSpace): Uint8Array {
    if (space.pool === this.pool) return classicHandle(this.noteSent(space.lend()))
    return sessionHandle(classicHandle(space.lend()), this.pools.indexOf(space.pool))
  }

  private segment(bytes: number): Segment {
    const segment = new Segment(this.pool, this.pool.allocate(bytes), bytes)
    this.pool.holders.add(segment)
    return segment
  }

  private listOf(segments: ReadonlyArray<Segment>, used: (index: number) => number): List {
    const list = segments[0]!.list ?? this.link(segments)
    list.nodes.forEach((node, index) => list.space.writeCount(node + USED, used(index)))
    return list
  }

  private link(segments: ReadonlyArray<Segment>): List {
    const { pool } = segments[0]!
    const space = new ClassicSpace(pool, segmentList)
    const nodes: Array<number> = []
    space.construct((at) => {
      try {
        while (nodes.length < segments.length) nodes.push(space.allocate(NODE_BYTES))
      } catch (error) {
        for (const node of nodes) space.free(node)
        throw error
      }
      segments.forEach(({ length, start }, index) =>
        writeNode(space, at, nodes[index - 1] ?? at + 8, nodes[index]!, { buffer: start, capacity: length, used: 0 }),
      )
      space.writeCount(at, nodes.length)
      space.writeCount(at + MARK, Math.floor(Math.random() * 2 ** 52))
    })
    // Its segments release it, after they have emptied their views.
    pool.holders.delete(space)
    const list = { space, nodes, unreleased: segments.length }
    for (const segment of segments) segment.list = list
    return list
  }

  private noteSent(list: number): number {
    if (this.sent.size >= this.pruneAt) this.prune()
    this.sent.set(list, readU64(this.pool.mapping.data, list + MARK))
    return list
  }

  /** Nobody tells us of a release. A list that was freed has no holders, or has been overwritten, mark and all. */
  private prune(): void {
    const { pool } = this
    const { data } = pool.mapping
    const isOnLoan = ([list, mark]: [number, number]): boolean =>
      readU64(data, list + MARK) === mark && data.getUint32(list + countOffset(LIST_BYTES), true) > pool.heldHere(list)
    this.sent = new Map(pool.closed ? [] : Array.from(this.sent).filter(isOnLoan))
    this.pruneAt = 2 * this.sent.size + 64
  }
}
