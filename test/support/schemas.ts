// Seeded Schemas of every sort that has a JSON form, each with a source of its values.
import {
  BigDecimal,
  Chunk,
  DateTime,
  Duration,
  Exit,
  HashMap,
  Option,
  Redacted,
  Result,
  Schema,
  SchemaTransformation,
} from "effect"
import type { Random } from "./random.ts"

// oxlint-disable-next-line typescript/no-explicit-any -- These Schemas are not known until they are made.
export type Anything = any

export type Codec = Schema.Codec<Anything, Anything>

export interface Sample {
  readonly schema: Codec
  readonly value: () => Anything
}

export class Money {
  readonly cents: number
  constructor(cents: number) {
    this.cents = cents
  }
}

/** A declaration as a user would write one. */
export const MoneySchema = Schema.instanceOf(Money, {
  toCodecJson: () =>
    Schema.link<Money>()(
      Schema.Struct({ cents: Schema.Int }),
      SchemaTransformation.transform({ decode: ({ cents }) => new Money(cents), encode: ({ cents }) => ({ cents }) }),
    ),
})

/** Both sides are strings, so only the result shows how often it ran. */
export const Wrapped = Schema.String.pipe(
  Schema.decodeTo(
    Schema.String,
    SchemaTransformation.transform({ decode: (text) => text.slice(1, -1), encode: (text) => `<${text}>` }),
  ),
)

const times = <A>(count: number, make: (index: number) => A) => Array.from({ length: count }, (_, index) => make(index))

export const randomSample = (random: Random, depth = 0): Sample => {
  const of = (schema: Codec, value: () => unknown): Sample => ({ schema, value })
  const oneOf = (schema: Codec, ...values: Array<unknown>) => of(schema, () => random.pick(values))
  const int = () => random.pick([0, 1, -7, 2 ** 31, 2 ** 53 - 1, random.int(-1000, 1000)])
  const text = () => random.pick(["", "a", "12", "__proto__", "héllo 😀", "x".repeat(random.int(0, 90))])
  const some = <A>(make: () => A) => times(random.int(0, 3), make)
  const json = (): unknown => random.pick([null, 1.5, text(), [true, { a: [] }], { a: 1, b: { _tag: "c" } }])

  const leaves: Array<() => Sample> = [
    () => of(Schema.String, text),
    () => of(Schema.String.check(Schema.isMaxLength(100)), text),
    () => of(Wrapped, text),
    () => oneOf(Schema.Number, 0, 0.1, -5, 1e300, NaN, Infinity),
    () => of(Schema.Int, int),
    () => of(Schema.FiniteFromString, int),
    () => oneOf(Schema.Int.check(Schema.isBetween({ minimum: 0, maximum: 9 })), 0, 9),
    () => oneOf(Schema.Number.check(Schema.isInt32()), 0, -(2 ** 31), 77),
    () => oneOf(Schema.Boolean, true, false),
    () => oneOf(Schema.BigInt, 0n, -(2n ** 63n), 2n ** 60n),
    () => oneOf(Schema.Null, null),
    () => oneOf(Schema.Literals(["auto", "none"]), "auto", "none"),
    () => oneOf(Schema.Literals([1, 2, "three", true]), 1, 2, "three", true),
    () => oneOf(Schema.TemplateLiteral(["id-", Schema.Int]), "id-1", "id-23"),
    () => oneOf(Schema.Symbol, Symbol.for("a"), Symbol.for("b c")),
    () => of(Schema.Uint8Array, () => random.bytes(random.int(0, 20))),
    () => oneOf(Schema.Date, new Date(0), new Date(-8.64e15), new Date(1.7e12)),
    () => oneOf(Schema.DateFromMillis, new Date(5)),
    () => oneOf(Schema.DateTimeUtc, DateTime.makeUnsafe(-1), DateTime.makeUnsafe(1.7e12)),
    () => oneOf(Schema.DateTimeZoned, DateTime.makeZonedUnsafe(1.7e12, { timeZone: "Asia/Tokyo" })),
    () => oneOf(Schema.Duration, Duration.zero, Duration.seconds(3), Duration.nanos(2n ** 70n + 1n), Duration.infinity),
    () => oneOf(Schema.BigDecimal, BigDecimal.make(-12345n, 2), BigDecimal.make(10n ** 30n + 1n, 4)),
    () => oneOf(Schema.URL, new URL("https://example.org/a?b")),
    () => of(MoneySchema, () => new Money(int())),
    () => of(Schema.Json, json),
    () => of(Schema.Unknown, json),
    () => oneOf(Schema.Array(Schema.Never), []),
  ]
  if (depth > 2) return random.pick(leaves)()

  const part = () => randomSample(random, depth + 1)
  const around = (wrap: (schema: Codec) => Codec, value: (inner: () => Anything) => unknown) => () => {
    const inner = part()
    return of(wrap(inner.schema), () => value(inner.value))
  }
  const maybe = (inner: () => unknown) => (random.int(0, 2) === 0 ? Option.none() : Option.some(inner()))
  const struct = (given: Record<string, Sample> = {}) => {
    const fields = times(random.int(1, 3), (index) => ({
      name: random.pick(["a", "b", "two words"]) + index,
      wrap: random.pick<((schema: Codec) => Codec) | undefined>([
        Schema.optionalKey,
        Schema.optional,
        undefined,
        undefined,
      ]),
      ...part(),
    }))
    const all = [...Object.entries(given).map(([name, sample]) => ({ name, wrap: undefined, ...sample })), ...fields]
    const schema = Schema.Struct(
      Object.fromEntries(all.map(({ name, wrap, schema }) => [name, wrap?.(schema) ?? schema])),
    )
    const present = () => all.filter(({ wrap }) => wrap === undefined || random.int(0, 1) === 0)
    return { schema, value: () => Object.fromEntries(present().map(({ name, value }) => [name, value()])) }
  }
  const union = (member: (index: number) => Sample) => () => {
    const members = times(random.int(2, 3), member)
    return of(Schema.Union(members.map(({ schema }) => schema)), () => random.pick(members).value())
  }
  const literal = (...values: Array<string | number>) => oneOf(Schema.Literals(values), ...values)
  const tag = (value: string | number) => oneOf(Schema.Literal(value), value)

  const nested: Array<() => Sample> = [
    struct,
    struct,
    around(Schema.Array, some),
    around(Schema.NonEmptyArray, (inner) => [inner(), ...some(inner)]),
    around(Schema.NullOr, (inner) => Option.getOrNull(maybe(inner))),
    around(Schema.Option, maybe),
    around(Schema.Redacted, (inner) => Redacted.make(inner())),
    around(Schema.Chunk, (inner) => Chunk.fromIterable(some(inner))),
    around(Schema.ReadonlySet, (inner) => new Set(times(random.int(0, 1), inner))),
    around(
      (value) => Schema.ReadonlyMap(Wrapped, value),
      (inner) => new Map(some(() => [text(), inner()] as const)),
    ),
    around(
      (value) => Schema.HashMap(Schema.Int, value),
      (inner) => HashMap.make([int(), inner()]),
    ),
    around(
      (value) => Schema.Result(value, Wrapped),
      (inner) => Result.fromOption(maybe(inner), text),
    ),
    around(
      (value) => Schema.Exit(value, Schema.Int, Schema.Defect()),
      (inner) => (random.int(0, 1) === 0 ? Exit.succeed(inner()) : Exit.fail(int())),
    ),
    around(
      (value) => Schema.Record(Schema.String, value),
      (inner) => Object.fromEntries(some(() => [text(), inner()])),
    ),
    around(
      (value) => Schema.Record(Schema.Int, value),
      (inner) => Object.fromEntries(some(() => [int(), inner()])),
    ),
    around(
      (value) =>
        Schema.StructWithRest(Schema.Struct({ id: Schema.Int }), [
          Schema.Record(Schema.TemplateLiteral(["x-", Schema.String]), value),
        ]) as Codec,
      (inner) => ({ id: int(), ...Object.fromEntries(some(() => [`x-${text()}`, inner()])) }),
    ),
    around(
      (value) => Schema.Tuple([Schema.Int, Schema.optionalKey(value)]),
      (inner) => [int(), ...Option.toArray(maybe(inner))],
    ),
    around(
      (value) => Schema.TupleWithRest(Schema.Tuple([Wrapped]), [value, Schema.Boolean]),
      (inner) => [text(), ...some(inner), true],
    ),
    () => {
      const { schema, value } = struct()
      class Thing extends Schema.Class<Thing>("Thing")(schema) {}
      return of(Thing as never, () => new Thing(value()))
    },
    () => {
      const leaf = part()
      const tree: Codec = Schema.Struct({ leaf: leaf.schema, next: Schema.Option(Schema.suspend(() => tree)) })
      const value = (): unknown => ({
        leaf: leaf.value(),
        next: random.int(0, 2) > 0 ? Option.none() : Option.some(value()),
      })
      return of(tree, value)
    },
    union((index) => struct({ _tag: tag(`Case${index}`) })),
    union((index) => struct({ type: tag(`case ${index}`) })),
    union((index) => struct({ code: tag(index * 100) })),
    union((index) => struct({ type: literal(`a${index}`, `b${index}`) })),
    union((index) => struct({ [`only${index}`]: of(Schema.Int, int) })),
    union((index) => struct({ type: index === 0 ? oneOf(Schema.String, "a", "b") : tag("a") })),
    union(part),
    union(part),
  ]
  return random.pick(depth > 0 && random.int(0, 2) === 0 ? leaves : nested)()
}

/** A form in which `deepStrictEqual` sees all of a value, and nothing that Effect has cached in it. */
export const contentsOf = (value: Anything): unknown => {
  if (typeof value !== "object" || value === null || value instanceof Date) return value
  if (value instanceof Uint8Array) return ["bytes", ...value]
  if ("toJSON" in value && "isNull" in value) return ["AnyPointer", value.toJSON()]
  if (Array.isArray(value)) return value.map(contentsOf)
  if (Redacted.isRedacted(value)) return ["Redacted", contentsOf(Redacted.value(value))]
  if (Duration.isDuration(value)) return ["Duration", value.value]
  if (value instanceof URL || DateTime.isDateTime(value) || BigDecimal.isBigDecimal(value))
    return ["text", String(value)]
  if (Option.isOption(value)) return ["Option", Option.toArray(value).map(contentsOf)]
  if (Exit.isExit(value))
    return Exit.isSuccess(value) ? ["Exit", contentsOf(value.value)] : ["Exit", JSON.stringify(value)]
  if (Result.isResult(value)) return [value._tag, contentsOf(Result.merge(value))]
  if (Symbol.iterator in value) return [value instanceof Map, value instanceof Set, [...value].map(contentsOf)]
  const fields = Object.entries(value).map(([key, field]) => [key, contentsOf(field)])
  return [value.constructor.name, Object.fromEntries(fields)]
}

/** What Effect's JSON protocols deliver. It differs from the value only where a union is ambiguous. */
export const throughJson = (schema: Codec, value: unknown): Option.Option<unknown> => {
  const codec = Schema.fromJsonString(Schema.toCodecJson(schema))
  return Option.flatMap(Schema.encodeOption(codec)(value), Schema.decodeOption(codec))
}
