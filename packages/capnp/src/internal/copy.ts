// Deep copies and erasure, which need no schema.
import { newList, newStruct, newStructList } from "./allocate.ts"
import { malformed } from "./failures.ts"
import { HeapRegion } from "./heap.ts"
import { MessageBuilder, padded, zero } from "./MessageBuilder.ts"
import type { MessageReader, Segment } from "./MessageReader.ts"
import { ElementSize, follow, Kind, listAt, type ListRef, structAt, type StructRef, type Target } from "./pointers.ts"

export const copyBytes = (from: Segment, start: number, length: number, to: Uint8Array, at: number): void => {
  const { bytes } = from
  if (length > 64) to.set(new Uint8Array(bytes.buffer, bytes.byteOffset + start, length), at)
  else for (let index = 0; index < length; index++) to[at + index] = bytes[start + index]!
}

/** `to` is zeroed. What does not fit in it is left out. */
export const copyFields = (from: StructRef, to: StructRef): void => {
  copyBytes(from.segment, from.start, Math.min(from.dataBytes, to.dataBytes), to.segment.bytes, to.start)
  const end = Math.min(from.pointers, to.pointers) * 8
  for (let offset = 0; offset < end; offset += 8) {
    const target = follow(from.segment, from.start + from.dataBytes + offset)
    copyTarget(target, from.depth + 1, to.segment, to.start + to.dataBytes + offset)
  }
}

export const copyStruct = (from: StructRef, segment: Segment, at: number): void =>
  copyFields(from, newStruct(segment, at, Math.ceil(from.dataBytes / 8), from.pointers))

export const copyList = (from: ListRef, segment: Segment, at: number): void => {
  const to =
    from.size === ElementSize.composite
      ? newStructList("a copied list", segment, at, from.length, from.dataBytes / 8, from.pointers)
      : newList(segment, at, from.size, from.length, from.pointers === 0)
  if (from.pointers === 0) return copyBytes(from.segment, from.start, from.byteLength, to.segment.bytes, to.start)
  for (let index = 0; index < from.length; index++) copyFields(from.element(index), to.element(index))
}

/** A capability means nothing outside its own message, so it is copied as null. */
export const copyTarget = (target: Target | undefined, depth: number, segment: Segment, at: number): void => {
  if (target === undefined || target.kind === Kind.capability) segment.data.setFloat64(at, 0, true)
  else if (target.kind === Kind.list) copyList(listAt(target, depth), segment, at)
  else copyStruct(structAt(target, depth), segment, at)
}

export const copyMessage = (from: MessageReader, to: MessageBuilder): void => {
  const source = from.first()
  const first = to.begin()
  from.traverse(0, () => copyTarget(follow(source, source.start), 1, first, first.start))
}

/** A message in one segment with no far pointers. `copy` sets its root, and copies at most `byteLength` bytes. */
export const flatCopy = (byteLength: number, copy: (segment: Segment, at: number) => void): Uint8Array<ArrayBuffer> => {
  const allocate = (_minBytes: number, usedBytes: number): HeapRegion =>
    usedBytes === 0 ? HeapRegion.over(new Uint8Array(byteLength + 8), true) : malformed("some of its objects overlap")
  const first = new MessageBuilder({ allocate }).begin()
  copy(first, first.start)
  return new Uint8Array(first.bytes.buffer as ArrayBuffer, 0, first.end)
}

const eraseChildren = ({ segment, start, dataBytes, pointers }: StructRef): void => {
  for (let index = 0; index < pointers; index++) erase(follow(segment, start + dataBytes + index * 8))
}

/** Zeroes an object that a builder has replaced, so that the old value is not sent along. */
export const erase = (target: Target | undefined): void => {
  if (target === undefined) return
  if (target.kind === Kind.list) {
    const list = listAt(target, 0)
    if (list.pointers > 0) for (let index = 0; index < list.length; index++) eraseChildren(list.element(index))
    zero(list.segment, target.start, list.start + padded(list.byteLength))
  } else {
    const struct = structAt(target, 0)
    eraseChildren(struct)
    zero(struct.segment, struct.start, struct.start + struct.dataBytes + struct.pointers * 8)
  }
}

/** Sets a pointer that may already be set. If `write` throws, the pointer is as it was. */
export const replacing = <A>(segment: Segment, at: number, write: () => A): A => {
  const { data } = segment
  const old = follow(segment, at)
  const low = data.getInt32(at, true)
  const high = data.getInt32(at + 4, true)
  let result: A
  try {
    result = write()
  } catch (error) {
    const partial =
      low === data.getInt32(at, true) && high === data.getInt32(at + 4, true) ? undefined : follow(segment, at)
    data.setInt32(at, low, true)
    data.setInt32(at + 4, high, true)
    erase(partial)
    throw error
  }
  // Only now, because the new value may have been read from the old one.
  erase(old)
  return result
}
