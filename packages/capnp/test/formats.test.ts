import { describe, expect, it } from "@effect/vitest"
import { Effect, Equal, Schema, Stream } from "effect"
import { join } from "node:path"
import { hasTool } from "../../../test/support/tools.ts"
import { Capnp } from "../src/index.ts"
import { Drawing, Point } from "./fixtures/sample.capnp.ts"
import { convert, failure, framed, run, words } from "./support.ts"

const formats = [false, true].flatMap((flat) => [false, true].map((packed) => ({ flat, packed })))

const Wide = Capnp.fromSchema(Schema.Struct({ a: Capnp.Int64, b: Capnp.Int64, c: Capnp.Int64 }))
const Narrow = Capnp.fromSchema(Schema.Struct({ a: Capnp.Int64, b: Capnp.Int64 }))

const streamed = <T extends Capnp.Any>(type: T, bytes: Uint8Array, options: Capnp.DecodeOptions) =>
  Capnp.readStream(type, Stream.make(bytes.subarray(0, 3), bytes.subarray(3)), options).pipe(
    Stream.mapEffect((reader) => Capnp.toValue(type, reader)),
    Stream.runCollect,
    Effect.map((values) => (values.length === 1 ? values[0] : values)),
  )

describe.each([
  ["decode", Capnp.decode],
  ["readStream", streamed],
] as const)("%s", (_, read: typeof streamed) => {
  const messages: Array<[string, Capnp.Any, object]> = [
    ["a small message", Drawing, { title: "t" }],
    ["one of several segments", Drawing, { title: "t", pixels: new Uint8Array(2 ** 20).fill(7) }],
    ["one with no pointers", Wide, { a: 5n, b: 6n, c: 7n }],
    ["one that starts with a zero", Wide, { a: 0n, b: 6n, c: 7n }],
  ]
  it.each(messages)("reads %s in its format, and names that in any other", (_, type, init) => {
    const expected = run(Capnp.decode(type, run(Capnp.encode(type, init as never))))
    for (const written of formats) {
      const bytes = run(Capnp.encode(type, init as never, written))
      assertSame(run(read(type, bytes, written)), expected)
      const name = `seems to be ${written.flat ? "flat (it has no segment table)" : "framed"} and ${written.packed ? "" : "not "}packed`
      for (const asked of formats) {
        if (asked !== written) expect(failure(read(type, bytes, asked)).message).toContain(name)
      }
    }
  })

  it.effect.prop("never takes another version of the type for another format", [Narrow.schema], ([value]) =>
    Effect.gen(function* () {
      for (const format of formats) {
        const older = yield* Capnp.encode(Narrow, value, format)
        expect(yield* read(Wide, older, format)).toEqual({ ...value, c: 0n })
        const newer = yield* Capnp.encode(Wide, { ...value, c: 1n }, format)
        expect(yield* read(Narrow, newer, format)).toEqual(value)
      }
    }),
  )

  it("reads a null root, an empty one, and one that is not at the start", () => {
    const roots = [words(0, 0), words(-4, 0), words(4, 1, 0, 0, 0, 0)]
    for (const root of roots) expect(run(read(Point, framed(root), {}))).toEqual({ x: 0, y: -7 })
  })

  it("names text, and does not blame the format for a message that is cut short", () => {
    expect(failure(read(Point, Buffer.from('{ "x": 1, "y": 2 }'), {})).message).toContain("JSON or text")
    const bytes = run(Capnp.encode(Drawing, { pixels: new Uint8Array(2 ** 20) }))
    expect(failure(read(Drawing, bytes.subarray(0, -8), {})).message).toMatch(/calls for|ends in the middle/)
  })
})

const assertSame = (a: unknown, b: unknown) => expect(Equal.equals(a, b)).toBe(true)

it("says so if the input is no Uint8Array", () => {
  for (const input of [new ArrayBuffer(16), "text", undefined] as Array<never>) {
    expect(failure(Capnp.decode(Point, input)).message).toContain("expected a Uint8Array")
    expect(failure(Stream.runDrain(Capnp.readStream(Point, Stream.make(input)))).message).toContain("a Uint8Array")
  }
})

it.runIf(hasTool("capnp", "capnproto"))("agrees with capnp on flat messages", () => {
  const schema = join(import.meta.dirname, "fixtures/sample.capnp")
  for (const [name, packed] of [["flat", false] as const, ["flat-packed", true] as const]) {
    const theirs = convert(`text:${name}`, schema, "Point", "(x = 3, y = 4)")
    expect(run(Capnp.decode(Point, theirs, { flat: true, packed }))).toEqual({ x: 3, y: 4 })
    expect(Buffer.from(run(Capnp.encode(Point, { x: 3, y: 4 }, { flat: true, packed })))).toEqual(theirs)
  }
})
