import { assert as chai, describe, expect, it } from "@effect/vitest"
import { Effect, Equal, Hash, HashSet, Schema } from "effect"
import assert from "node:assert"
import { isDeepStrictEqual } from "node:util"
import { runInNewContext } from "node:vm"
import { Capnp } from "../src/index.ts"
import * as Internal from "../src/internal/index.ts"
import { Drawing, Point } from "./fixtures/sample.capnp.ts"
import { failure, readerOf, reread, roundTrip, run } from "./support.ts"

const passes = (check: () => void) => {
  try {
    check()
    return true
  } catch (error) {
    if ((error as Error).name !== "AssertionError") throw error
    return false
  }
}

const verdicts = (a: object, b: object) => ({
  strict: isDeepStrictEqual(a, b),
  loose: passes(() => assert.deepEqual(a, b)),
  toEqual: passes(() => expect(a).toEqual(b)),
  toStrictEqual: passes(() => expect(a).toStrictEqual(b)),
  toMatchObject: passes(() => expect({ a }).toMatchObject({ a: b })),
  containing: passes(() => expect(a).toEqual(expect.objectContaining(b))),
  chai: passes(() => chai.deepEqual(a, b)),
  effect: Equal.equals(a, b),
})

const expectAll = (a: object, b: object, verdict: boolean) =>
  expect(Object.entries(verdicts(a, b)).filter(([, given]) => given !== verdict)).toEqual([])

describe("comparing", () => {
  const readers: Record<string, (text: string) => object> = {
    structs: (title) => reread(Drawing, { title }),
    "structs that differ deep inside": (text) => reread(Drawing, { layers: [{ rows: [[text]] }] }),
    bytes: (text) => reread(Drawing, { pixels: Buffer.from(text) }),
    lists: (text) => reread(Drawing, { rows: [[text]] }).rows,
    elements: (title) => reread(Drawing, { layers: [{ title }] }).layers.get(0),
    AnyPointers: (text) => reread(Drawing, { extra: Capnp.anyPointer("Text", text) }).extra,
    "values with an AnyPointer": (text) => roundTrip(Drawing, { extra: Capnp.anyPointer("Text", text) }),
  }
  it.each(Object.keys(readers))("goes by contents for %s", (name) => {
    const read = readers[name]!
    expectAll(read("alice"), read("alice"), true)
    expectAll(read("alice"), read("carol"), false)
  })

  const Body = Capnp.fromSchema(
    Schema.TaggedUnion({
      A: { n: Capnp.Int8, flags: Schema.Array(Schema.Boolean) },
      B: { n: Capnp.Int8 },
      C: {},
      D: {},
    }),
  )
  it.effect.prop("agrees with comparing values", [Body.schema, Body.schema], ([a, b]) =>
    Effect.sync(() => {
      expectAll(reread(Body, a), reread(Body, a), true)
      expectAll(reread(Body, a), reread(Body, b), isDeepStrictEqual(roundTrip(Body, a), roundTrip(Body, b)))
    }),
  )

  it("lets a HashSet hold readers", () => {
    expect(HashSet.size(HashSet.fromIterable([1, 2, 1].map((x) => reread(Point, { x }))))).toBe(2)
  })

  it("throws for a released reader, which can still be hashed", () => {
    const builder = new Internal.MessageBuilder(Internal.heapAllocator)
    Internal.writeRoot(Point, builder, { x: 1 })
    const message = readerOf(builder)
    const point = Internal.readRoot(Point, message)
    message.release()
    expect(() => isDeepStrictEqual(point, reread(Point, { x: 1 }))).toThrow("has been released")
    expect(Hash.hash(point)).toBeTypeOf("number")
  })
})

/* oxlint-disable typescript/no-misused-spread */
describe("a spread reader", () => {
  const drawing = reread(Drawing, { title: "t", layers: [{ title: "l" }], shape: { _tag: "circle" } })
  const remedy = /Capnp\.toValue/

  it("cannot be written, at any depth", () => {
    const layer = { ...drawing.layers.get(0) }
    for (const init of [{ ...drawing, title: "u" }, { layers: [layer] }, { shape: { ...drawing.shape } }]) {
      expect(failure(Capnp.encode(Drawing, init as never)).message).toMatch(remedy)
    }
    expect(failure(Capnp.build(Point, (point) => run(Capnp.encode(Point, { ...point })))).message).toMatch(remedy)
  })

  it("can be once every field is given again", () => {
    expect(roundTrip(Point, { ...reread(Point, {}), x: 1, y: 2 })).toEqual({ x: 1, y: 2 })
  })

  it("has no JSON, and no reader has a structured clone", () => {
    expect(() => JSON.stringify({ ...drawing })).toThrow(remedy)
    for (const reader of [drawing, drawing.layers, drawing.extra]) expect(() => structuredClone(reader)).toThrow(remedy)
  })
})

it("takes arrays from another realm", () => {
  const foreign = (bytes: Uint8Array): Uint8Array => runInNewContext("Uint8Array.from(bytes)", { bytes })
  const Either = Capnp.fromSchema(Schema.Struct({ value: Schema.Union([Schema.Uint8Array, Schema.Array(Capnp.Int8)]) }))
  const pixels = Uint8Array.of(1, 2)
  expect(roundTrip(Either, { value: foreign(pixels) }).value).toEqual(pixels)
  const encoded = run(Capnp.encode(Drawing, { pixels: foreign(pixels) }, { into: foreign(new Uint8Array(999)) }))
  expect(run(Capnp.decode(Drawing, foreign(encoded))).pixels).toEqual(pixels)
})
