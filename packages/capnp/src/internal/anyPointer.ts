import { type PointerCodec, storageOf } from "./codec.ts"
import { copyTarget } from "./copy.ts"
import type { FieldType } from "./descriptor.ts"
import { invalid, released } from "./failures.ts"
import { HeapRegion } from "./heap.ts"
import { MessageBuilder } from "./MessageBuilder.ts"
import { MessageReader, noLimits, type Segment } from "./MessageReader.ts"
import { follow, type Target } from "./pointers.ts"
import { isType, rootOf } from "./type.ts"

const pointerCodecOf = (type: unknown, field: string): PointerCodec => {
  if (isType(type)) return rootOf(type).codec
  const isList = typeof type === "object" && type !== null && "list" in type
  const storage = isList || type === "Text" || type === "Data" ? storageOf(type as FieldType, field) : undefined
  return storage?.kind === "pointer"
    ? storage.codec
    : invalid(field, 'a message type, "Text", "Data" or { list }', type)
}

export class AnyPointerReader {
  readonly #target: Target | undefined
  readonly #depth: number
  readonly #from: Segment

  constructor(target: Target | undefined, depth: number, from: Segment) {
    this.#target = target
    this.#depth = depth
    this.#from = from
  }

  get isNull(): boolean {
    if (this.#from.message.released) released()
    return this.#target === undefined
  }

  as(type: unknown): unknown {
    return pointerCodecOf(type, "an AnyPointer").read(this.isNull ? undefined : this.#target, this.#depth, this.#from)
  }

  static messageOf(pointer: AnyPointerReader): MessageReader {
    return pointer.#from.message
  }

  static copy(pointer: AnyPointerReader, segment: Segment, at: number): void {
    pointer.#from.message.traverse(pointer.#depth, () => copyTarget(pointer.#target, pointer.#depth, segment, at))
  }
}

// A message can hold many small AnyPointers, so their copies start small.
const snugAllocator = {
  allocate: (minBytes: number, usedBytes: number): HeapRegion =>
    HeapRegion.over(new Uint8Array(Math.max(minBytes, 64, Math.min(usedBytes, 2 ** 26))), true),
}

/** An AnyPointer to a heap message of its own, which `write` fills. */
const standalone = (write: (segment: Segment, at: number) => void): AnyPointerReader => {
  const first = new MessageBuilder(snugAllocator).begin()
  write(first, first.start)
  return new AnyPointerReader(follow(first, first.start), 1, first)
}

export const makeAnyPointer = (type: unknown, init: unknown): AnyPointerReader =>
  standalone((segment, at) => pointerCodecOf(type, "an AnyPointer").write(segment, at, init))

export const anyPointerFromBase64 = (base64: string): AnyPointerReader => {
  const first = new MessageReader([HeapRegion.fromBase64(base64)], noLimits).first()
  return new AnyPointerReader(follow(first, first.start), 1, first)
}

let nullPointer: AnyPointerReader | undefined
export const nullAnyPointer = (): AnyPointerReader => (nullPointer ??= standalone(() => {}))

export const anyPointerCodec = (field: string): PointerCodec => ({
  read: (target, depth, from) => new AnyPointerReader(target, depth, from),
  value: (target, depth) =>
    target === undefined ? nullAnyPointer() : standalone((segment, at) => copyTarget(target, depth, segment, at)),
  write: (segment, at, init) =>
    init instanceof AnyPointerReader
      ? AnyPointerReader.copy(init, segment, at)
      : invalid(field, "an AnyPointer, from Capnp.anyPointer or from a reader", init),
  init: (segment, at, type) => {
    const init = isType(type) ? rootOf(type).codec.init : undefined
    return init === undefined ? invalid(field, "a message type", type) : init(segment, at, undefined)
  },
})
