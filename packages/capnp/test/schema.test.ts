import { Arbitrary, Effect, Option, Schema } from "effect"
import { describe, expect, it } from "vitest"
import { Capnp, CapnpError } from "../src/index.ts"
import { Defaults, Drawing, New } from "./fixtures/sample.capnp.ts"
import { failure, reread, roundTrip, run } from "./support.ts"

describe("Capnp.fromSchema", () => {
  it("prints a tagged union as the anonymous union that Flow-IPC needs", () => {
    const Body = Capnp.fromSchema(Schema.TaggedUnion({ Greet: { name: Schema.String }, Stop: {} }), {
      name: "Body",
      id: 0x8000000000000001n,
    })
    expect(Capnp.print(Body).replaceAll(/\s+/g, " ")).toBe(
      "@0x8000000000000001; struct Body { union { greet @0 :Greet; stop @1 :Stop; } } struct Greet { name @0 :Text; } struct Stop { } ",
    )
  })

  it("tells absent, null, empty and zero apart", () => {
    const Type = Capnp.fromSchema(
      Schema.Struct({
        text: Schema.optional(Schema.String),
        count: Schema.optionalKey(Capnp.Int32),
        either: Schema.optional(Schema.NullOr(Schema.Boolean)),
        list: Schema.NullOr(Schema.Array(Schema.UndefinedOr(Schema.String))),
      }),
    )
    for (const value of [
      { list: null },
      { text: "", count: 0, either: null, list: [] },
      { either: false, list: [undefined, ""] },
    ]) {
      expect(roundTrip(Type, value)).toStrictEqual(value)
    }
    expect(failure(Capnp.encode(Type, {} as never))).toMatchObject({ field: "Message.list" })
  })

  it("maps recursion", () => {
    type Expression =
      | { readonly _tag: "Number"; readonly value: number }
      | { readonly _tag: "Sum"; readonly terms: ReadonlyArray<Expression> }
    const Expression: Schema.Codec<Expression> = Schema.TaggedUnion({
      Number: { value: Schema.Number },
      Sum: { terms: Schema.Array(Schema.suspend(() => Expression)) },
    })
    const value = {
      _tag: "Sum",
      terms: [
        { _tag: "Number", value: 1 },
        { _tag: "Sum", terms: [] },
      ],
    } as const
    expect(roundTrip(Capnp.fromSchema(Expression), value)).toEqual(value)
  })

  it("checks refinements on decoding, and not on lazy reads", () => {
    const Type = Capnp.fromSchema(
      Schema.Struct({ name: Schema.NonEmptyString, age: Capnp.UInt8.check(Schema.isLessThan(150)) }),
    )
    const reader = reread(Type, { name: "a", age: 200 })
    expect(reader.age).toBe(200)
    expect(failure(Capnp.toValue(Type, reader))).toMatchObject({
      _tag: "InvalidValue",
      message: expect.stringContaining("age"),
    })
    expect(Capnp.print(Type)).toContain("age @1 :UInt8")
  })

  it("runs transformations and makes classes", () => {
    class User extends Schema.Class<User>("User")({ name: Schema.String }) {}
    const Event = Capnp.fromSchema(Schema.Struct({ at: Schema.DateFromMillis, user: Schema.OptionFromNullOr(User) }))
    const value = { at: new Date(5), user: Option.some(new User({ name: "Ada" })) }
    expect(roundTrip(Event, value)).toStrictEqual(value)
    expect(reread(Event, value).at).toBe(5)
    expect(roundTrip(Event, reread(Event, value))).toStrictEqual(value)
    expect(roundTrip(Capnp.fromSchema(User), { name: "Ada" })).toStrictEqual(new User({ name: "Ada" }))
  })

  it("evolves by pinned ordinals", () => {
    const name = Schema.String.pipe(Capnp.ordinal(0))
    const Add = Schema.TaggedStruct("Add", { name }).pipe(Capnp.ordinal(0))
    const First = Capnp.fromSchema(Schema.Union([Add]))
    const Second = Capnp.fromSchema(
      Schema.Union([
        Schema.TaggedStruct("Clear", {}).pipe(Capnp.ordinal(1)),
        Schema.TaggedStruct("Add", {
          age: Schema.optional(Capnp.UInt8.pipe(Capnp.ordinal(2))),
          email: Schema.optional(Schema.String).pipe(Capnp.ordinal(1)),
          name,
        }).pipe(Capnp.ordinal(0)),
      ]),
    )
    const added = { _tag: "Add", name: "Ada" } as const
    expect(run(Capnp.decode(Second, run(Capnp.encode(First, added))))).toStrictEqual(added)
    expect(run(Capnp.decode(First, run(Capnp.encode(Second, { ...added, email: "a@b", age: 3 }))))).toStrictEqual(added)
    const unknown = run(Capnp.read(First, run(Capnp.encode(Second, { _tag: "Clear" }))))
    expect(unknown).toMatchObject({ _tag: "$unknown", $discriminant: 1 })
    expect(failure(Capnp.toValue(First, unknown))._tag).toBe("InvalidValue")
    expect(run(Capnp.decode(Second, run(Capnp.encode(First, unknown))))).toEqual({ _tag: "Clear" })
  })

  it("treats names as data", () => {
    const names = ["constructor", "toString", '"]; throw 1; //', "${a}\n\u2028", "k0", "0"]
    const Type = Capnp.fromSchema(
      Schema.Struct(Object.fromEntries(names.map((name) => [name, Schema.optionalKey(Schema.String)]))),
    )
    const value = Object.fromEntries(names.map((name) => [name, name]))
    expect(Object.entries(roundTrip(Type, value))).toEqual(Object.entries(value))
    const empty = reread(Type, {})
    expect(names.map((name) => empty[name])).toEqual(names.map(() => undefined))
  })

  it.each([
    ["Message.inner.cache", Schema.Struct({ inner: Schema.Struct({ cache: Schema.instanceOf(WeakMap) }) })],
    ["Put.value.item", Schema.TaggedUnion({ Put: { value: Schema.Array(Schema.UniqueSymbol(Symbol("local"))) } })],
    ["Message.Symbol(key)", Schema.Struct({ [Symbol("key")]: Schema.String })],
    ["Message.b", Schema.Struct({ a: Schema.String.pipe(Capnp.ordinal(0)), b: Schema.String })],
    ["Message.a", Schema.Struct({ a: Schema.String.pipe(Capnp.ordinal(1)) })],
  ])("refuses %s at definition", (field, schema) => {
    const define = () => Capnp.fromSchema(schema as Schema.Codec<unknown, unknown>)
    expect(define).toThrow(CapnpError.UnsupportedSchema)
    expect(define).toThrow(`Cannot map ${field} to`)
  })
})

describe("the Schema of a generated type", () => {
  it.each<Capnp.Any>([Drawing, Defaults, New])("gives an Arbitrary whose values round-trip: $name", async (type) => {
    const values = await Effect.runPromise(
      Arbitrary.sampleEffect(Arbitrary.schema(type.schema), { count: 40, seed: 1 }),
    )
    expect(values).toHaveLength(40)
    // An Arbitrary's numbers have more digits than a Float32.
    const rounded = (value: object) =>
      "ratio" in value ? { ...value, ratio: Math.fround(value.ratio as number) } : value
    for (const value of values) expect(roundTrip(type, value as never)).toEqual(rounded(value as object))
  })

  it("refuses what the type cannot hold", () => {
    const valid = roundTrip(Defaults, {})
    expect(
      [valid, { ...valid, point: { x: 2 ** 31, y: 0 } }, { ...valid, numbers: [1] }].map((value) =>
        Schema.is(Defaults.schema)(value),
      ),
    ).toEqual([true, false, false])
  })
})
