import { newStruct } from "./allocate.ts"
import type { PointerCodec } from "./codec.ts"
import { copyFields, copyStruct } from "./copy.ts"
import type { StructDescriptor } from "./descriptor.ts"
import { invalid } from "./failures.ts"
import { zero } from "./MessageBuilder.ts"
import type { Segment } from "./MessageReader.ts"
import { structAt, StructRef, type Target } from "./pointers.ts"
import { detach, Origin, shapeCodec, type ShapeCodec } from "./shape.ts"
import { RefOf, type StructReader } from "./specialize.ts"

export const originOf = (value: unknown): Origin | undefined =>
  (value as { [Origin]?: Origin } | null | undefined)?.[Origin]

/** A null pointer reads as a struct of no size, whose fields all have their defaults. */
const open = (target: Target | undefined, depth: number, from: Segment): StructRef => {
  if (target !== undefined) return structAt(target, depth)
  from.message.charge(8, depth)
  return new StructRef(from, from.start, 0, 0, depth)
}

/** A struct type. It is compiled on first use, which also lets types refer to each other. */
export class StructCodec {
  readonly descriptor: StructDescriptor
  readonly dataWords: number
  readonly pointers: number
  private compiled: ShapeCodec | undefined

  constructor(descriptor: StructDescriptor) {
    this.descriptor = descriptor
    this.dataWords = descriptor.dataWords
    this.pointers = descriptor.pointers
  }

  private get shape(): ShapeCodec {
    return this.compiled ?? this.compile()
  }

  private compile(): ShapeCodec {
    const { descriptor } = this
    return (this.compiled = shapeCodec(descriptor, descriptor.name, this, descriptor.transparent === true))
  }

  reader(struct: StructRef): unknown {
    return this.shape.reader(struct)
  }

  value(struct: StructRef): unknown {
    return this.shape.value(struct)
  }

  builder(struct: StructRef): unknown {
    return this.shape.builder(struct)
  }

  clear(struct: StructRef): void {
    this.shape.clear(struct)
    zero(struct.segment, struct.start, struct.start + struct.dataBytes + struct.pointers * 8)
  }

  /** The struct behind `init`, if that is a reader of this very type. Any other reader is read like a plain object. */
  sourceOf(init: unknown): StructRef | undefined {
    return originOf(init)?.owner === this ? (init as StructReader)[RefOf]() : undefined
  }

  /** Writes to a zeroed element of a list. */
  fillFrom(struct: StructRef, init: unknown, field: string): void {
    const source = this.sourceOf(init)
    if (source === undefined) this.shape.fill(struct, init, field)
    else source.segment.message.traverse(source.depth, () => copyFields(source, struct))
  }

  overwrite(struct: StructRef, init: unknown, field: string): void {
    const source = this.sourceOf(init)
    if (source !== undefined && (source.dataBytes > struct.dataBytes || source.pointers > struct.pointers)) {
      invalid(field, "a struct that fits: this one is from a newer schema, so assign the whole list", init)
    }
    const detached = detach(init)
    this.clear(struct)
    this.fillFrom(struct, detached, field)
  }

  pointerCodec(field: string): PointerCodec {
    const { dataWords, pointers } = this
    return {
      read: (target, depth, from) => this.shape.reader(open(target, depth, from)),
      value: (target, depth, from) => this.shape.value(open(target, depth, from)),
      write: (segment, at, init) => {
        const source = this.sourceOf(init)
        if (source === undefined) this.shape.fill(newStruct(segment, at, dataWords, pointers), init, field)
        else source.segment.message.traverse(source.depth, () => copyStruct(source, segment, at))
      },
      init: (segment, at) => this.shape.builder(newStruct(segment, at, dataWords, pointers)),
    }
  }
}
