// EFFECT_IPC_FUZZ_SCALE multiplies the number of rounds, and EFFECT_IPC_FUZZ_SEED picks others.
import { Effect } from "effect"
import { expect, it } from "vitest"
import { type Random, seeded } from "../../../test/support/random.ts"
import { Capnp, CapnpError } from "../src/index.ts"
import * as Internal from "../src/internal/index.ts"
import { Defaults, Drawing, New, Old } from "./fixtures/sample.capnp.ts"
import { randomSchema, randomValue } from "./randomTypes.ts"
import { dirtyAllocator, fuzzScale, fuzzSeed, mutate, run, segmentsOf } from "./support.ts"

const timeout = 60_000 * Math.max(1, fuzzScale)
const options = { maxTraversalBytes: 2 ** 16, maxMessageBytes: 2 ** 20 }

const walk = (value: unknown): void => {
  if (typeof value !== "object" || value === null || ArrayBuffer.isView(value) || !("toJSON" in value)) return
  const json = (value as { toJSON(): unknown }).toJSON()
  if (typeof json === "object") Object.values(json ?? {}).forEach(walk)
}

/** Counts outcomes, and lets through any error that is not ours. */
const tally = (outcomes: Set<string>, use: () => unknown) => {
  try {
    use()
    outcomes.add("fine")
  } catch (error) {
    if (!CapnpError.isCapnpError(error)) throw error
    outcomes.add(error._tag)
  }
}

const typesFor = (random: Random): Array<Capnp.Any> => [
  Drawing,
  Drawing,
  Defaults,
  Old,
  New,
  ...Array.from({ length: 10 }, () => Capnp.fromSchema(randomSchema(random))),
]

it("gives a value or a typed error for a mutated message, and stays within its segments", { timeout }, () => {
  const random = seeded(fuzzSeed)
  const types = typesFor(random)
  const outcomes = new Set<string>()
  const allocator = { allocate: (minBytes: number) => dirtyAllocator(Math.max(minBytes, 256)).allocate(minBytes, 0) }
  for (let round = 0; round < 3000 * fuzzScale; round++) {
    const written = random.pick(types)
    const type = random.int(0, 9) === 0 ? random.pick(types) : written
    const builder = new Internal.MessageBuilder(allocator)
    Internal.writeRoot(written, builder, randomValue(random, written, 1) as never)
    const segments = segmentsOf(builder)
    for (let count = random.int(1, 3); count > 0; count--) mutate(random, random.pick(segments))
    const before = Buffer.concat(segments)
    // Each segment is all of its buffer, so a stray access is a RangeError.
    const open = () =>
      new Internal.MessageReader(
        segments.map((segment) => Internal.HeapRegion.over(segment)),
        Internal.resolveLimits(options),
      )
    tally(outcomes, () => Internal.toValue(type, open()))
    tally(outcomes, () => walk(Internal.readRoot(type, open())))
    tally(outcomes, () => Internal.copyMessage(open(), new Internal.MessageBuilder(allocator)))
    tally(outcomes, () =>
      Internal.writeRoot(type, new Internal.MessageBuilder(allocator), Internal.readRoot(type, open()) as never),
    )
    expect(before.equals(Buffer.concat(segments))).toBe(true)
  }
  expect([...outcomes]).toEqual(expect.arrayContaining(["fine", "MalformedMessage", "ReadLimitExceeded"]))
})

it("gives a value or a typed error for mutated framing and packing", { timeout }, () => {
  const random = seeded(fuzzSeed)
  const outcomes = new Set<string>()
  for (let round = 0; round < 2000 * fuzzScale; round++) {
    const packed = round % 2 === 0
    const bytes = run(Capnp.encode(New, randomValue(random, New) as New, { packed }))
    mutate(random, bytes.subarray(0, random.pick([16, bytes.length])))
    const input = bytes.subarray(0, random.pick([bytes.length, bytes.length, random.int(0, bytes.length)]))
    const result = run(Effect.result(Capnp.decode(New, input, { ...options, packed })))
    outcomes.add(result._tag === "Success" ? "fine" : result.failure._tag)
  }
  expect([...outcomes].toSorted()).toEqual(["MalformedMessage", "ReadLimitExceeded", "fine"])
})
