import { assert, describe, it } from "@effect/vitest"
import { Duration, Option, Redacted, Result, Schema, SchemaTransformation } from "effect"
import { execFileSync } from "node:child_process"
import { join } from "node:path"
import { isDeepStrictEqual } from "node:util"
import { runInNewContext } from "node:vm"
import { seeded } from "../../../test/support/random.ts"
import {
  type Anything,
  type Codec,
  contentsOf,
  Money,
  MoneySchema,
  randomSample,
  Wrapped,
} from "../../../test/support/schemas.ts"
import { hasTool } from "../../../test/support/tools.ts"
import { Capnp } from "../src/index.ts"
import { Pair } from "./fixtures/shared.capnp.ts"
import { directoryWith, failure, fuzzScale, reread, roundTrip, run } from "./support.ts"

const Seed = Schema.Int.check(Schema.isBetween({ minimum: 0, maximum: 2 ** 32 }))
const runs = (count: number) => ({ arbitrary: { runs: count * fuzzScale, seed: 1 }, timeout: 600_000 })
const holding = (value: Codec) => Capnp.fromSchema(Schema.Struct({ value })) as Capnp.FromSchema<Anything>
const same = (actual: unknown, expected: unknown) => assert.deepStrictEqual(contentsOf(actual), contentsOf(expected))
const printed = (type: Capnp.FromSchema<Anything>) =>
  Capnp.print(type).replace(/^@.*/, "").replaceAll(/\s+/g, " ").trim()

describe("any Schema that has a JSON form", () => {
  it.prop(
    "gives what its own encoder and decoder give",
    [Seed],
    ([seed]) => {
      const sample = randomSample(seeded(seed))
      const schema: Codec = seed % 4 === 0 ? sample.schema : Schema.Struct({ value: sample.schema })
      const type = Capnp.fromSchema(schema)
      for (let count = 0; count < 3; count++) {
        const value = schema === sample.schema ? sample.value() : { value: sample.value() }
        const expected = Schema.decodeOption(schema)(Schema.encodeSync(schema)(value))
        // In an ambiguous union, the encoder of one member can feed the decoder of another.
        if (Option.isNone(expected) || !isDeepStrictEqual(contentsOf(expected.value), contentsOf(value))) continue
        same(roundTrip(type, value), value)
        const reader = reread(type, value)
        same(run(Capnp.toValue(type, reader)), value)
        if (schema !== sample.schema) same(roundTrip(type, reader), value)
      }
    },
    runs(400),
  )

  it.skipIf(!hasTool("capnp", "capnproto"))("prints files that the compiler accepts", () => {
    const files = Array.from({ length: 60 }, (_, seed) => {
      const type = Capnp.fromSchema(Schema.Struct({ value: randomSample(seeded(seed)).schema }), { name: `M${seed}` })
      return [`m${seed}.capnp`, Capnp.print(type)] as const
    })
    const directory = directoryWith(Object.fromEntries(files))
    const request = execFileSync("capnp", ["compile", "-o-", ...files.map(([name]) => join(directory, name))], {
      maxBuffer: 2 ** 26,
    })
    assert.isAbove(request.length, 0)
  })

  it.each<[string, Codec]>([
    ["value @0 :Int64; # Milliseconds since 1970, UTC.", Schema.Date],
    ["value @0 :Text; # JSON.", Schema.Json],
    ["value @0 :List(Text);", Schema.ReadonlySet(Schema.String)],
    ["union { none @0 :Void; some @1 :Float64; }", Schema.Option(Schema.Number)],
    ["{ key @0 :Text; value @1 :Bool; }", Schema.Record(Schema.String, Schema.Boolean)],
    ["{ item0 @0 :Text; item1 @1 :Int32; }", Schema.Tuple([Schema.String, Capnp.Int32])],
    ["{ cents @0 :Int64; }", MoneySchema],
    [
      "union { dot @0 :MessageValueDot; disc @1 :MessageValueDisc; } } struct MessageValueDot { } struct MessageValueDisc { radius @0 :Float64; }",
      Schema.Union([
        Schema.Struct({ type: Schema.Literal("dot") }),
        Schema.Struct({ radius: Schema.Number, type: Schema.Literal("disc") }),
      ]),
    ],
  ])("lays it out as %s", (text, schema) => assert.include(printed(holding(schema)), text))

  it("shows a reader the values themselves", () => {
    const Type = Capnp.fromSchema(
      Schema.Struct({
        at: Schema.Date,
        prices: Schema.Array(MoneySchema),
        pair: Schema.Tuple([Schema.String, Schema.FiniteFromString]),
        names: Schema.Record(Schema.String, Schema.Option(Schema.String)),
      }),
    )
    const value = { at: new Date(5), prices: [new Money(3)], pair: ["a", 1] as const, names: { a: Option.some("b") } }
    const reader = reread(Type, value)
    same(
      [reader.at, reader.prices.get(0), reader.pair, reader.names],
      [value.at, new Money(3), ["a", "1"], value.names],
    )
  })

  it("reads a field that an older Schema lacks as an empty value", () => {
    const Newer = Schema.Struct({
      option: Schema.Option(Schema.String),
      record: Schema.Record(Schema.String, Schema.Int),
      duration: Schema.Duration,
      json: Schema.Json,
    })
    const value = run(Capnp.decode(Capnp.fromSchema(Newer), run(Capnp.encode(Capnp.fromSchema(Schema.Struct({})), {}))))
    same(value, { option: Option.none(), record: {}, duration: Duration.zero, json: null })
  })

  it("carries lists that hold themselves, and tuples that end in undefined", () => {
    const Nest: Codec = Schema.Array(Schema.suspend(() => Nest))
    same(roundTrip(holding(Nest), { value: [[], [[]]] }), { value: [[], [[]]] })
    const Sparse = holding(Schema.Tuple([Schema.optional(Schema.Int), Schema.optional(Schema.String)]))
    for (const value of [[], [undefined], [undefined, "a"], [1, undefined]])
      same(roundTrip(Sparse, { value }), { value })
  })

  it.each<[string, Codec, unknown]>([
    ["an invalid Date", Schema.Date, new Date(NaN)],
    ["a Date that is no JSON", Schema.Unknown, { at: new Date(0) }],
    ["a Map for a Record", Schema.Record(Schema.String, Schema.Int), new Map([["a", 1]])],
    ["a tuple that is too long", Schema.Tuple([Schema.Int]), [1, 2]],
    ["an array for a Set", Schema.ReadonlySet(Schema.Int), [1]],
    ["no member of the union", Schema.Union([Schema.Struct({ a: Schema.Int }), Schema.Struct({ b: Schema.Int })]), {}],
    [
      "a secret that must not be encoded",
      Schema.Redacted(Schema.String, { disallowJsonEncode: true }),
      Redacted.make("a"),
    ],
  ])("refuses to write %s", (_, schema, value) => {
    assert.deepInclude(failure(Capnp.encode(holding(schema), { value })), {
      _tag: "InvalidValue",
      field: "Message.value",
    })
  })
})

describe("transformations", () => {
  const Login = Schema.Struct({ token: Schema.optional(Schema.String) })

  it("run around a struct, which is then no class", () => {
    const value = Redacted.make({ token: "abc" })
    same(roundTrip(holding(Schema.RedactedFromValue(Login)), { value }), { value })
  })

  it("run once each way, wherever they sit", () => {
    const runs: Array<string> = []
    const noting = (way: string) => (text: string) => (runs.push(way), text)
    const Noted = Schema.String.pipe(
      Schema.decodeTo(
        Schema.String,
        SchemaTransformation.transform({ decode: noting("decode"), encode: noting("encode") }),
      ),
    )
    const places: Array<[Codec, unknown]> = [
      [Schema.Option(Schema.Result(Noted, Schema.Int)), Option.some(Result.succeed("a"))],
      [Schema.ReadonlyMap(Noted, Schema.Int), new Map([["a", 1]])],
      [Schema.Record(Noted, Schema.Int), { a: 1 }],
      [Schema.Redacted(Schema.Tuple([Noted])), Redacted.make(["a"])],
      [Schema.Union([Schema.Struct({ id: Schema.Int }), Schema.Struct({ name: Noted })]), { name: "a" }],
    ]
    for (const [schema, value] of places) {
      same(roundTrip(holding(schema), { value }), { value })
      assert.deepStrictEqual(runs.splice(0), ["encode", "decode"])
    }
  })

  it("do not run again on what a reader stands in for", () => {
    const Inner = Schema.Struct({ text: Wrapped, at: Schema.DateFromMillis })
    const Halved = Schema.Number.pipe(
      Schema.decodeTo(Schema.Number, SchemaTransformation.transform({ decode: (n) => n * 2, encode: (n) => n / 2 })),
    )
    const Type = Capnp.fromSchema(
      Schema.Struct({
        own: Wrapped,
        inner: Inner,
        all: Schema.Array(Inner),
        some: Schema.Array(Inner),
        numbers: Schema.Array(Halved),
        record: Schema.Record(Schema.String, Wrapped),
        maybe: Schema.OptionFromNullOr(Inner),
      }),
    )
    const inner = { text: "a", at: new Date(1) }
    const value = {
      own: "b",
      inner,
      all: [inner],
      some: [inner, inner],
      numbers: [6],
      record: { c: "d" },
      maybe: Option.some(inner),
    }
    const reader = reread(Type, value)
    const { all, numbers, record } = reader
    const mixed = { own: "b", inner: reader.inner, all, some: [inner, all.get(0)], numbers, record }
    same(roundTrip(Type, { ...mixed, maybe: reader.maybe! }), value)
    same(roundTrip(Type, { ...mixed, maybe: Option.some(reader.inner as never) }), value)
  })

  it("take bytes from any realm, and no spread reader", () => {
    const Type = Capnp.fromSchema(
      Schema.Struct({ text: Schema.optional(Wrapped), bytes: Schema.optional(Schema.Uint8Array) }),
    )
    same(roundTrip(Type, { bytes: runInNewContext("Uint8Array.of(1)") }), { bytes: Uint8Array.of(1) })
    assert.include(failure(Capnp.encode(Type, Object.assign({}, reread(Type, { text: "a" })))).message, "spreading")
  })

  it("run in a generic struct and in a list behind an AnyPointer", () => {
    const Inner = Capnp.fromSchema(Schema.Struct({ text: Wrapped }))
    const Both = Pair(Inner, { list: Inner })
    const value = { first: { text: "a" }, second: [{ text: "b" }] }
    assert.strictEqual(reread(Both, value).first.text, "<a>")
    same(roundTrip(Both, value), value)
    assert.strictEqual(Capnp.anyPointer({ list: Inner }, value.second).as({ list: Inner }).get(0).text, "<b>")
  })
})
