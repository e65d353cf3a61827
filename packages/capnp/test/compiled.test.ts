// Generated code against the interpreters: ours for the layout, and Effect's for the Schema.
import { assert, it } from "@effect/vitest"
import { Effect, Option, Schema } from "effect"
import { onTestFinished, vi } from "vitest"
import { oneLine } from "#core/internal"
import { type Random, seeded } from "../../../test/support/random.ts"
import { type Anything, type Codec, contentsOf, randomSample, Wrapped } from "../../../test/support/schemas.ts"
import { Capnp, CapnpError } from "../src/index.ts"
import { compileDecoder, compileEncoder } from "../src/internal/compiled/parser.ts"
import * as Internal from "../src/internal/index.ts"
import { follow } from "../src/internal/wire/pointers.ts"
import { rootOf } from "../src/internal/type.ts"
import { Defaults, Drawing, New, Old, Wide } from "./fixtures/sample.capnp.ts"
import { randomSchema, randomValue } from "./randomTypes.ts"
import { dirtyAllocator, failure, fuzzScale, messageFrom, mutate, reread, segmentsOf } from "./support.ts"

const Seed = Schema.Int.check(Schema.isBetween({ minimum: 0, maximum: 2 ** 32 }))
const runs = (count: number) => ({ arbitrary: { runs: count * fuzzScale, seed: 1 }, timeout: 600_000 })

/** With the order of its keys, which a deep comparison ignores. */
const exactly = (value: unknown) => {
  const contents = contentsOf(value)
  return [contents, JSON.stringify(contents, (_, each) => (typeof each === "bigint" ? `${each}n` : each))]
}

const outcome = (run: () => unknown) => {
  try {
    return { value: exactly(run()) }
  } catch (error) {
    if (!CapnpError.isCapnpError(error)) throw error
    return { error: error.message }
  }
}

const Positive = Schema.Int.check(Schema.isGreaterThan(0))

/** Schemas whose checks and whose order of keys the layout implies only in part. */
const Awkward: Codec = Schema.Struct({
  optionalFirst: Schema.optional(Capnp.Int8.check(Schema.isLessThan(100))),
  pinned: Schema.Struct({ b: Positive.pipe(Capnp.ordinal(1)), a: Schema.Finite.pipe(Capnp.ordinal(0)) }),
  integers: Schema.NonEmptyArray(Schema.Int),
  enumOrNumber: Schema.Union([Schema.Literals(["a", "b"]), Capnp.Int8]),
  maybe: Schema.Array(Schema.NullOr(Schema.Struct({ n: Schema.Number }))),
  both: Schema.optionalKey(Schema.NullOr(Schema.Struct({ n: Schema.Number }))),
  level: Schema.Enum({ low: 1, high: 2 } as const),
  defaulted: Wrapped.pipe(Schema.withDecodingDefaultKey(Effect.succeed("<none>"))),
  omitted: Schema.OptionFromOptionalKey(Schema.Int),
  range: Schema.Struct({ from: Schema.Int, to: Schema.FiniteFromString }).check(
    Schema.makeFilter(({ from, to }) => from <= to),
  ),
  posing: Schema.Union([
    Schema.Struct({ code: Schema.Literal(1), _tag: Schema.Literal("A"), text: Schema.String }),
    Schema.Struct({ code: Schema.Literal(2), count: Schema.Number }),
  ]),
})

const awkward = (random: Random) =>
  Schema.decodeUnknownSync(Awkward)({
    ...random.pick([{}, { optionalFirst: 5, both: null, omitted: 3 }, { both: { n: 1 }, defaulted: "<a>" }]),
    pinned: { b: 1, a: 0.5 },
    integers: [1, 2],
    enumOrNumber: random.pick(["b", 7]),
    maybe: [null, { n: 1 }],
    level: 2,
    range: { from: 1, to: "2" },
    posing: random.pick([
      { code: 1, _tag: "A", text: "" },
      { code: 2, count: 1 },
    ]),
  })

interface Subject {
  readonly type: Capnp.Any
  readonly schema?: Codec
  readonly value: () => unknown
}

const schemaSubject = (random: Random): Required<Subject> =>
  random.pick([
    () => ({ type: Capnp.fromSchema(Awkward), schema: Awkward, value: () => awkward(random) }),
    () => {
      const schema = randomSchema(random)
      const type = Capnp.fromSchema(schema)
      return { type, schema, value: () => randomValue(random, type) }
    },
    ...Array.from({ length: 3 }, () => () => {
      const sample = randomSample(random)
      const schema: Codec = Schema.Struct({ value: sample.schema })
      return { type: Capnp.fromSchema(schema), schema, value: () => ({ value: sample.value() }) }
    }),
  ])()

const subject = (random: Random): Subject => {
  if (random.int(0, 3) > 0) return schemaSubject(random)
  const type = random.pick<Capnp.Any>([Drawing, Defaults, Old, New, Wide])
  return { type, value: () => randomValue(random, type) }
}

const interpretedBy = (schema: Codec) => (input: unknown) => {
  const result = Schema.decodeUnknownResult(schema)(input)
  if (result._tag === "Success") return result.success
  throw new CapnpError.InvalidValue({ field: "Message", detail: oneLine(result.failure.message) })
}

const written = (size: number, write: (builder: Internal.MessageBuilder) => void) => {
  const builder = new Internal.MessageBuilder({
    allocate: (minBytes) => dirtyAllocator(Math.max(minBytes, size)).allocate(minBytes, 0),
  })
  write(builder)
  return segmentsOf(builder)
}

/** A copy of plain data with one part of it replaced. */
const spoiled = (random: Random, value: Anything): unknown => {
  const isPlain = Array.isArray(value) || (typeof value === "object" && value?.constructor === Object)
  const keys = isPlain ? Object.keys(value) : []
  if (keys.length === 0 || random.int(0, 5) === 0) {
    return random.pick([
      undefined,
      null,
      -0,
      1.5,
      -1,
      300,
      2 ** 31,
      2 ** 53,
      2n ** 64n,
      "",
      "\uD800",
      true,
      [],
      {},
      { _tag: "?" },
    ])
  }
  const key = random.pick(keys)
  return Object.assign(Array.isArray(value) ? [...value] : { ...value }, { [key]: spoiled(random, value[key]) })
}

it.prop(
  "reads honest and hostile bytes as the interpreters do",
  [Seed],
  ([seed]) => {
    const random = seeded(seed)
    const { type, schema, value } = subject(random)
    const refine = schema === undefined ? (plain: unknown) => plain : interpretedBy(schema)
    for (let round = 0; round < 30; round++) {
      const segments = written(random.pick([64, 2 ** 16, 2 ** 16]), (builder) =>
        Internal.writeRoot(type, builder, value() as never),
      )
      for (let count = round % 4; count > 0; count--) mutate(random, random.pick(segments))
      const limits = Internal.resolveLimits({
        maxDepth: random.pick([64, 64, 64, random.int(0, 8)]),
        maxTraversalBytes: random.pick([2 ** 16, 2 ** 16, random.int(0, 400)]),
      })
      const expected = outcome(() => {
        const message = messageFrom(segments, limits)
        const first = message.first()
        return refine(message.traverse(0, () => rootOf(type).codec.value(follow(first, first.start), 1, first)))
      })
      assert.deepStrictEqual(
        outcome(() => Internal.toValue(type, messageFrom(segments, limits))),
        expected,
      )
    }
  },
  runs(120),
)

it.prop(
  "writes good and bad values as the interpreters do",
  [Seed],
  ([seed]) => {
    const random = seeded(seed)
    const { type, value } = subject(random)
    for (let round = 0; round < 20; round++) {
      const init = round % 2 === 0 ? value() : spoiled(random, value())
      const size = random.pick([64, 2 ** 16])
      const expected = outcome(() =>
        written(size, (builder) => {
          const first = builder.begin()
          rootOf(type).codec.write(first, first.start, init)
        }),
      )
      assert.deepStrictEqual(
        outcome(() => written(size, (builder) => Internal.writeRoot(type, builder, init as never))),
        expected,
      )
    }
  },
  runs(120),
)

it.prop(
  "accepts just what Effect's own parsers accept, with no help from them on the whole",
  [Seed],
  ([seed]) => {
    const random = seeded(seed)
    const { schema, value } = schemaSubject(random)
    const ways = [
      { generated: compileEncoder(schema.ast), reference: Schema.flip(schema), input: value },
      {
        generated: compileDecoder(schema.ast, "unknown"),
        reference: schema,
        input: () => Schema.encodeSync(schema)(value()),
      },
    ]
    for (const { generated, reference, input } of ways) {
      for (let round = 0; round < 10; round++) {
        const given = round % 2 === 0 ? input() : spoiled(random, input())
        const actual = Effect.runSync(Effect.option(Effect.try(() => exactly(generated(given)))))
        assert.deepStrictEqual(Option.getOrUndefined(actual), outcome(() => interpretedBy(reference)(given)).value)
      }
    }
  },
  runs(120),
)

it("checks in full a reader of another type", () => {
  const Text = Capnp.fromSchema(Schema.Struct({ a: Schema.String }))
  const Count = Capnp.fromSchema(Schema.Struct({ a: Schema.Int }))
  const reader = reread(Text, { a: "1" })
  assert.strictEqual(failure(Capnp.toValue(Count, reader as never))._tag, "InvalidValue")
})

it("writes text of every length and width, up to the end of a segment", () => {
  const Type = Capnp.fromSchema(Schema.Struct({ text: Schema.String, next: Schema.String }))
  for (const letter of ["a", "é", "語", "😀", "\uFFFD"]) {
    for (const length of [...Array.from({ length: 70 }, (_, index) => index), 400, 1100]) {
      const value = { text: `${"a".repeat(length % 7)}${letter.repeat(length)}`, next: "b" }
      const write = (init: typeof value, size: number) =>
        written(size, (builder) => Internal.writeRoot(Type, builder, init))
      for (const size of [128, 4096]) {
        assert.deepStrictEqual(Internal.toValue(Type, messageFrom(write(value, size))), value)
        assert.throws(() => write({ ...value, text: `${value.text}\uDC00` }, size), "lone surrogate")
      }
      // No old byte of the memory is left in the padding.
      assert.isFalse(Buffer.concat(write(value, 8192)).includes(0xee))
    }
  }
})

it("generates no code for the first messages of a type that was prepared", () => {
  const Line = Schema.Struct({ count: Schema.FiniteFromString })
  const kinds = ["A", "B", "C", "D", "E", "F"]
  const members = kinds.map((kind) => Schema.TaggedStruct(kind, { lines: Schema.Array(Line) }))
  const Type = Capnp.fromSchema(Schema.Union(members))
  const generating = vi.spyOn(globalThis, "Function")
  onTestFinished(() => generating.mockRestore())
  Internal.prepareType(Type)
  assert.isNotEmpty(generating.mock.calls)
  generating.mockClear()
  for (const _tag of kinds) {
    const value = { _tag, lines: [{ count: 1 }] }
    const message = messageFrom(written(4096, (builder) => Internal.writeRoot(Type, builder, value)))
    assert.strictEqual(Internal.readRoot(Type, message)._tag, _tag)
    assert.deepStrictEqual(Internal.toValue(Type, message), value)
  }
  assert.isEmpty(generating.mock.calls)
})

it.prop(
  "opens the body of honest and hostile bytes as the codecs do",
  [Seed],
  ([seed]) => {
    const random = seeded(seed)
    const Type = Capnp.fromSchema(
      Schema.TaggedUnion({ Empty: {}, Count: { n: Schema.Int }, Note: { text: Schema.String } }),
    )
    const value = random.pick([{ _tag: "Empty" }, { _tag: "Count", n: 3 }, { _tag: "Note", text: "a" }] as const)
    for (let round = 0; round < 30; round++) {
      const segments = written(random.pick([24, 256]), (builder) => Internal.writeRoot(Type, builder, value))
      for (let count = round % 3; count > 0; count--) mutate(random, random.pick(segments))
      const limits = Internal.resolveLimits({ maxDepth: random.int(0, 6), maxTraversalBytes: random.int(0, 100) })
      const expected = outcome(() => {
        const first = messageFrom(segments, limits).first()
        return JSON.stringify(rootOf(Type).codec.read(follow(first, first.start), 1, first))
      })
      assert.deepStrictEqual(
        outcome(() => JSON.stringify(Internal.readRoot(Type, messageFrom(segments, limits)))),
        expected,
      )
    }
  },
  runs(40),
)
