import { expect, it } from "@effect/vitest"
import { Effect, Option, Result, Schema } from "effect"
import type { Anything } from "../../../test/support/schemas.ts"
import { Capnp } from "../src/index.ts"
import { Drawing } from "./fixtures/sample.capnp.ts"
import { failure } from "./support.ts"

const Point = Schema.Struct({ x: Capnp.Int8 })
const good = { x: 1 }
const bad = { x: 300 }
const tooLarge = "expected an integer from -128 to 127, got 300"

const refusal = (schema: Anything, value: unknown) =>
  failure(Capnp.encode(Capnp.fromSchema(schema) as Anything, value)).message.replace("Invalid value for ", "")

it.each<[string, Anything, unknown]>([
  ["v.x", Point, bad],
  ["v", Schema.optional(Capnp.Int8), 300],
  ["v[1].x", Schema.Array(Point), [good, bad]],
  ["v[1][2]", Schema.Array(Schema.Array(Capnp.Int8)), [[], [1, 2, 300]]],
  ["v.value.x", Schema.Option(Point), Option.some(bad)],
  ["v.x", Schema.Union([Schema.String, Point]), bad],
  ["v[1].x", Schema.Tuple([Point, Schema.optional(Point)]), [good, bad]],
  ["v[2].x", Schema.TupleWithRest(Schema.Tuple([Point]), [Point, Point]), [good, good, bad, good]],
  ["v[3].x", Schema.TupleWithRest(Schema.Tuple([Point]), [Point, Point]), [good, good, good, bad]],
  ['v["two\\nlines"].x', Schema.Record(Schema.String, Point), { a: good, "two\nlines": bad }],
  [
    "v.b.x",
    Schema.StructWithRest(Schema.Struct({ a: Point }), [Schema.Record(Schema.String, Point)]),
    { a: good, b: bad },
  ],
  ["v.a.x", Schema.StructWithRest(Schema.Struct({ a: Point }), [Schema.Record(Schema.String, Point)]), { a: bad }],
])("names the part at %s, whose struct has an earlier use", (path, v, value) => {
  expect(refusal(Schema.Struct({ first: Point, v }), { first: good, v: value })).toBe(`Message.${path}: ${tooLarge}`)
})

it("says to use fromSchema, where a Schema is given in place of a type", () => {
  expect(failure(Capnp.encode(Point as never, good as never)).message).toContain("Capnp.fromSchema")
  expect(failure(Capnp.decode(Point as never, new Uint8Array(16))).message).toContain("Capnp.fromSchema")
})

it("gives a failed check on one line", () => {
  const bytes = Effect.runSync(Capnp.encode(Capnp.fromSchema(Schema.Struct({ a: Schema.String })), { a: "" }))
  const { message } = failure(Capnp.decode(Capnp.fromSchema(Schema.Struct({ a: Schema.NonEmptyString })), bytes))
  expect(message).toMatch(/ at \["a"\]$/)
  expect(message).not.toContain("u000a")
})

it("starts at the type, or at the kind", () => {
  expect(refusal(Schema.Array(Point), [bad])).toBe(`Message[0].x: ${tooLarge}`)
  expect(refusal(Schema.TaggedUnion({ Move: { to: Point } }), { _tag: "Move", to: bad })).toBe(`Move.to.x: ${tooLarge}`)
  expect(failure(Capnp.encode(Drawing, { caption: { second: { x: 2 ** 31 } } }))).toMatchObject({
    field: "Point.x",
    path: "Drawing.caption.second.x",
  })
})

it.each<[RegExp, Anything, unknown]>([
  [/^Message\.v\[0\]: expected a JSON value at \.a\[1\], got 2n$/, Schema.Unknown, { a: [1, 2n] }],
  [
    /^Message\.v\[0\]: expected an object whose \.type is one of "dot", "disc", got "box"$/,
    Schema.Union(["dot", "disc"].map((type) => Schema.Struct({ type: Schema.Literal(type) }))),
    { type: "box" },
  ],
  [
    /^Message\.v\[0\]: no member.*Expected string.*\["a"\].*Missing key.*\["b"\]/,
    Schema.Union([Schema.Struct({ a: Schema.String }), Schema.Struct({ b: Schema.Int })]),
    { a: 1 },
  ],
  [/^Message\.v\[0\]\.success: expected text without/, Schema.Result(Schema.String, Point), Result.succeed("\uD800")],
  [/^Message: Expected number.*\["v"\]\[0\]$/, Schema.FiniteFromString, "1"],
])("says what was expected: %s", (message, item, value) => {
  expect(refusal(Schema.Struct({ v: Schema.Array(item) }), { v: [value] })).toMatch(message)
})
