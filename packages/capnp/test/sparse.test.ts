// A Value can be far larger than its message. Honest ones convert; the rest stop before they fill the heap.
import { Schema } from "effect"
import { expect, it } from "vitest"
import { Capnp, CapnpRuntime } from "../src/index.ts"
import { failure, framed, reread, roundTrip, run, words } from "./support.ts"

const struct = (name: string, types: ReadonlyArray<Capnp.Any | { list: Capnp.Any | "Void" | "Int8" }>, extra = {}) =>
  CapnpRuntime.structV1({
    name,
    dataWords: 0,
    pointers: types.length,
    fields: types.map((type, offset) => ({ name: `f${offset}`, type, offset, ...extra })),
  }) as Capnp.Type<{ f0: ReadonlyArray<unknown> }, object, { f0: Capnp.List<object> }, unknown>

/** A struct whose default has `width` to the power of `depth` leaves. */
const tree = (width: number, depth: number): Capnp.Any =>
  struct("Node", depth === 0 ? [] : Array(width).fill(tree(width, depth - 1)))

const rows = (length: number) => ({ f0: Array(length).fill({}) })
const stopped = { _tag: "ReadLimitExceeded", option: "maxTraversalBytes" }

it("converts a message whose unset structs far outweigh it, whole or row by row", () => {
  const Row = struct("Row", [tree(10, 2)])
  const Table = struct("Table", [{ list: Row }])
  expect(roundTrip(Table, rows(20_000)).f0).toHaveLength(20_000)
  const table = reread(Table, rows(100))
  for (const row of table.f0) expect(run(Capnp.toValue(Row, row as never))).toHaveProperty("f0.f9.f9", {})
})

it("does not count the schema's defaults against the message", () => {
  const kilobyte = Buffer.concat([words(1, (1024 << 3) | 2), Buffer.alloc(1024, 1)]).toString("base64")
  const Table = struct("Table", [{ list: struct("Row", [{ list: "Int8" }], { default: kilobyte }) }])
  expect(roundTrip(Table, rows(20_000)).f0.at(-1)).toEqual({ f0: new Int8Array(1024).fill(1) })
})

it("converts and copies millions of elements of no size", () => {
  const Marks = Capnp.fromSchema(Schema.Struct({ marks: Schema.Array(Schema.Null) }))
  const copy = reread(Marks, reread(Marks, { marks: Array(3_000_000).fill(null) }))
  expect(run(Capnp.toValue(Marks, copy)).marks.length).toBe(3_000_000)
})

it("stops a tiny message that asks for many defaults", () => {
  const Table = struct("Table", [{ list: struct("Row", [tree(10, 2)]) }])
  const emptyRows = (count: number) => framed(words(0, 1 << 16, 1, 7, count << 2, 0))
  for (const count of [10 ** 5, 2 ** 20, 2 ** 29])
    expect(failure(Capnp.decode(Table, emptyRows(count)))).toMatchObject(stopped)
})

it("stops a small message whose lists are all the same one, within the budget and not at the heap's", () => {
  const Table = struct("Table", [{ list: { list: struct("Row", Array(20).fill({ list: "Int8" })) } as never }])
  const pointers = Array.from({ length: 1000 }, (_, index) => [((999 - index) << 2) | 1, (1024 << 3) | 2])
  const bytes = framed(words(0, 1 << 16, 1, (1000 << 3) | 6, ...pointers.flat(), ...Array(256).fill(0)))
  expect(failure(Capnp.decode(Table, bytes))).toMatchObject({ ...stopped, limit: 2 * (bytes.length - 8) + 2 ** 23 })
})

it("refuses at once a Value that the heap could not hold, and still reads it lazily", () => {
  const Table = struct("Table", [{ list: struct("Row", [tree(10, 6)]) }])
  const bytes = run(Capnp.encode(Table, rows(100_000)))
  expect(failure(Capnp.decode(Table, bytes))).toMatchObject(stopped)
  expect(run(Capnp.read(Table, bytes)).f0.length).toBe(100_000)
})
