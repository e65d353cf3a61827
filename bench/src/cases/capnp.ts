// Our Cap'n Proto reader and builder against capnp-ts, on one message of 10,000 structs.
import * as capnp from "capnp-ts"
import { SingleSegmentArena } from "capnp-ts/src/serialization/arena/single-segment-arena.js"
import { Effect, Schema } from "effect"
import { Capnp } from "effect-ipc"
import { type Case, medianMicros } from "../harness.ts"

/** Two ways to do the same work. Each checks its own result, and throws if that is wrong. */
export interface Workload {
  readonly ours: () => void
  readonly baseline: () => void
}

const count = 10_000

const Samples = Capnp.fromSchema(
  Schema.Struct({
    samples: Schema.Array(Schema.Struct({ id: Capnp.UInt32, valid: Schema.Boolean, value: Capnp.Float64 })),
  }),
)

// The same layout for capnp-ts, making the calls that its generated classes make.
class Sample extends capnp.Struct {
  static override readonly _capnp = { displayName: "Sample", id: "", size: new capnp.ObjectSize(16, 0) }
  get id(): number {
    return capnp.Struct.getUint32(0, this)
  }
  set id(id: number) {
    capnp.Struct.setUint32(0, id, this)
  }
  get valid(): boolean {
    return capnp.Struct.getBit(32, this)
  }
  set valid(valid: boolean) {
    capnp.Struct.setBit(32, valid, this)
  }
  get value(): number {
    return capnp.Struct.getFloat64(8, this)
  }
  set value(value: number) {
    capnp.Struct.setFloat64(8, value, this)
  }
}

const SampleList = capnp.CompositeList(Sample)

class Root extends capnp.Struct {
  static override readonly _capnp = { displayName: "Root", id: "", size: new capnp.ObjectSize(0, 1) }
}

const samples = Array.from({ length: count }, (_, id) => ({ id, valid: id % 3 !== 0, value: id / 4 }))
const expectedSum = samples.reduce((sum, { id, valid, value }) => sum + id + (valid ? value : -value), 0)

const check = (actual: number, expected: number): void => {
  if (actual !== expected) throw new Error(`Expected ${expected}, got ${actual}`)
}

/** The root pointer, the root, the list's tag and its elements. */
const segmentBytes = 24 + count * 16

/** One bare segment. capnp-ts builds right in `memory`, which has to be zero. */
const buildBaseline = (memory: Uint8Array<ArrayBuffer>): Uint8Array => {
  const message = new capnp.Message(new SingleSegmentArena(memory.fill(0).buffer))
  const list = capnp.Struct.initList(0, SampleList, count, message.initRoot(Root))
  for (let index = 0; index < count; index++) {
    const from = samples[index]!
    const to = list.get(index)
    to.id = from.id
    to.valid = from.valid
    to.value = from.value
  }
  return new Uint8Array(message.getSegment(0).buffer)
}

interface Listed {
  get(index: number): (typeof samples)[number]
}

// The two loops are the same, but one shared by both sides would be slower for each.
const addUpOurs = (list: Listed): number => {
  let sum = 0
  for (let index = 0; index < count; index++) {
    const { id, valid, value } = list.get(index)
    sum += id + (valid ? value : -value)
  }
  return sum
}

const addUpBaseline = (list: Listed): number => {
  let sum = 0
  for (let index = 0; index < count; index++) {
    const { id, valid, value } = list.get(index)
    sum += id + (valid ? value : -value)
  }
  return sum
}

/**
 * One call site for both, so that V8 compiles each loop by itself. Inlined into a caller, ours can be left with too
 * little budget to inline its getters, and then allocates each reader, at four times the cost.
 */
const loops = { ours: addUpOurs, baseline: addUpBaseline }
const addUp = (side: keyof typeof loops, list: Listed): number => loops[side](list)

const sumOurs = (bytes: Uint8Array): number => addUp("ours", Effect.runSync(Capnp.read(Samples, bytes)).samples)

// Given one bare segment in an ArrayBuffer, capnp-ts copies nothing.
const sumBaseline = (segment: ArrayBuffer): number =>
  addUp("baseline", capnp.Struct.getList(0, SampleList, new capnp.Message(segment, false, true).getRoot(Root)))

/** Opens the message and reads every field. */
const read = (): Workload => {
  const framed = Effect.runSync(Capnp.encode(Samples, { samples }))
  const segment = framed.slice(8).buffer
  return {
    ours: () => check(sumOurs(framed), expectedSum),
    baseline: () => check(sumBaseline(segment), expectedSum),
  }
}

/** From plain objects to bytes, which both sides must agree on. Both reuse their memory, as a channel does. */
const build = (): Workload => {
  const memory = new Uint8Array(segmentBytes)
  const into = new Uint8Array(8 + segmentBytes)
  const expected = buildBaseline(memory).slice()
  check(sumBaseline(expected.slice().buffer), expectedSum)
  return {
    ours: () =>
      check(Buffer.compare(Effect.runSync(Capnp.encode(Samples, { samples }, { into })).subarray(8), expected), 0),
    baseline: () => check(Buffer.compare(buildBaseline(memory), expected), 0),
  }
}

/** One call of `ours` or `baseline` handles 10,000 structs. */
const timed = (setUp: () => Workload): Case["prepare"] =>
  Effect.sync(() => {
    const { ours, baseline } = setUp()
    return { ours: medianMicros(40, () => Effect.sync(ours)), baseline: medianMicros(3, () => Effect.sync(baseline)) }
  })

export const cases: ReadonlyArray<Case> = [
  { name: "capnp-read", unit: "us", target: 1 / 30, prepare: timed(read) },
  { name: "capnp-build", unit: "us", target: 1 / 10, prepare: timed(build) },
]
