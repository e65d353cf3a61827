// A message in shared memory: a Boost list of Flow's blobs, one for each segment.
import { type Codec, flat } from "../objects/Codec.ts"
import { ListCodec, NODE_VALUE } from "../objects/list.ts"
import type { Space } from "../objects/Space.ts"
import { NULL } from "../words.ts"

// A blob's fields, from the start of its node.
export const HAS_DELETER = 25
export const ALLOCATED = 32
export const BUFFER = 40
export const CAPACITY = 48
const START = 56
export const USED = 64
export const NODE_BYTES = 72
export const LIST_BYTES = 24

const notForUsers = (): never => {
  throw new TypeError("A blob is no Layout")
}

const blob: Codec = {
  ...flat,
  size: NODE_BYTES - NODE_VALUE,
  align: 8,
  owns: true,
  refers: false,
  get: notForUsers,
  set: notForUsers,
  copy: notForUsers,
  clear: (space, at) => {
    const buffer = space.readPointer(at - NODE_VALUE + BUFFER)
    if (buffer !== NULL) space.free(buffer)
  },
}

export const segmentList = new ListCodec(blob)

type Writer = Pick<Space, "writeCount" | "writePointer">

/** Fills in a node of zeroes, and links it after `previous`: the node before it, or the list's ring. */
export const writeNode = (
  writer: Writer,
  list: number,
  previous: number,
  node: number,
  { buffer, capacity, used }: { readonly buffer: number; readonly capacity: number; readonly used: number },
): void => {
  writer.writeCount(node + HAS_DELETER - 1, 1 << 8)
  writer.writeCount(node + ALLOCATED, capacity)
  writer.writePointer(node + BUFFER, buffer)
  writer.writeCount(node + CAPACITY, capacity)
  writer.writeCount(node + USED, used)
  writer.writePointer(node, list + 8)
  writer.writePointer(node + 8, previous)
  writer.writePointer(previous, node)
  writer.writePointer(list + 16, node)
}

/** Reads where each segment lies, once, and checks it. */
export const readSegments = <Segment>(
  space: Space,
  list: number,
  maxSegments: number,
  regionOf: (address: number, length: number) => Segment,
): Array<Segment> => {
  const count = segmentList.count(space, list)
  if (count > maxSegments) throw space.invalid(`a message has ${count} segments, past maxSegments of ${maxSegments}`)
  return Array.from(segmentList.nodes(space, list, count), (node) => {
    const start = space.readCount(node + START)
    const used = space.readCount(node + USED)
    if (start % 8 !== 0 || used % 8 !== 0) throw space.invalid("a segment is not made of whole words")
    return regionOf(space.follow(node + BUFFER, start + used, 8) + start, used)
  })
}
