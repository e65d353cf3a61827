// Random schemas and values, with the capnp tool as the judge.
import { Effect, Stream } from "effect"
import { join } from "node:path"
import { describe, expect, it } from "vitest"
import { seeded } from "../../../test/support/random.ts"
import { hasTool } from "../../../test/support/tools.ts"
import { fromJson, loadType, toJson } from "../src/compiler/index.ts"
import { Capnp } from "../src/index.ts"
import type { FieldType, Slot } from "../src/internal/descriptor.ts"
import * as Internal from "../src/internal/index.ts"
import { isType, structOf } from "../src/internal/type.ts"
import { randomFile, randomSchema, randomValue } from "./randomTypes.ts"
import { convert, directoryWith, dirtyAllocator, framed, fuzzScale, fuzzSeed, run, segmentsOf } from "./support.ts"

const seeds = Array.from({ length: Math.ceil(25 * fuzzScale) }, (_, index) => fuzzSeed + index)

/** In small, dirty segments, so that far pointers and zeroing are judged too. */
const write = (type: Capnp.Any, values: ReadonlyArray<unknown>) =>
  Buffer.concat(
    values.map((value) => {
      const builder = new Internal.MessageBuilder({
        allocate: (minBytes) => dirtyAllocator(Math.max(minBytes, 96)).allocate(minBytes, 0),
      })
      Internal.writeRoot(type, builder, value as never)
      return framed(...segmentsOf(builder))
    }),
  )

const readers = (type: Capnp.Any, bytes: Uint8Array, packed = false) =>
  Effect.runPromise(Stream.runCollect(Capnp.readStream(type, Stream.succeed(bytes), { packed })))

const read = async (type: Capnp.Any, bytes: Uint8Array, packed = false) =>
  (await readers(type, bytes, packed)).map((reader) => run(Capnp.toValue(type, reader)))

/** Sizes and offsets, without names. */
const layoutOf = (type: FieldType): unknown => {
  if (typeof type === "function") return layoutOf(type())
  if (typeof type === "string") return type === "SafeInt" ? "Int64" : type
  if (!isType(type)) return "list" in type ? [layoutOf(type.list)] : "enum" in type ? type.enum.length : "Void"
  const { dataWords, pointers, tagOffset, fields } = structOf(type).descriptor
  const slots = (fields as Array<Slot>).filter(({ name }) => name !== "_tag" && name !== "reserved")
  return { dataWords, pointers, tagOffset, slots: slots.map((slot) => [slot.tag, slot.offset, layoutOf(slot.type)]) }
}

describe.skipIf(!hasTool("capnp", "capnproto"))("agreement with the capnp tool", () => {
  it.for(seeds)("a .capnp file, seed %i", async (seed, { skip }) => {
    const random = seeded(seed)
    const file = join(directoryWith({ "a.capnp": randomFile(random) }), "a.capnp")
    const loaded = await Effect.runPromise(Effect.result(loadType(file, "Root")))
    if (loaded._tag === "Failure" && loaded.failure.message.includes("Cap'n Proto 0.5.x and previous contained a bug"))
      skip("the tool refuses this nesting of unions, which its old versions laid out wrongly")
    const type = loaded._tag === "Success" ? loaded.success : expect.fail(loaded.failure.message)
    const values = Array.from({ length: 8 }, () => randomValue(random, type))
    const bytes = write(type, values)
    const ours = (await readers(type, bytes)).map((reader) => run(toJson(type, reader)))
    expect(`${ours.join("\n")}\n`).toBe(convert("binary:json", file, "Root", bytes).toString())

    const lines = convert("binary:json", file, "Root", bytes, "--short").toString()
    expect(await read(type, convert("json:packed", file, "Root", lines), true)).toEqual(values)
    const parsed = lines
      .trimEnd()
      .split("\n")
      .map((line) => run(fromJson(type, line)))
    const packed = Buffer.concat(parsed.map((init) => run(Capnp.encode(type, init, { packed: true }))))
    expect(convert("packed:json", file, "Root", packed, "--short").toString()).toBe(lines)
  })

  it.for(seeds)("a Schema, seed %i", async (seed) => {
    const random = seeded(seed)
    const type = Capnp.fromSchema(randomSchema(random))
    const file = join(directoryWith({ "a.capnp": Capnp.print(type) }), "a.capnp")
    expect(layoutOf(type)).toEqual(layoutOf(await Effect.runPromise(loadType(file, "Message"))))

    const values = Array.from({ length: 8 }, () => randomValue(random, type))
    const json = convert("binary:json", file, "Message", write(type, values), "--short")
    expect(await read(type, convert("json:binary", file, "Message", json))).toEqual(values)
  })
})
