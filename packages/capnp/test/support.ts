import { Effect } from "effect"
import { execFileSync } from "node:child_process"
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { dirname, join } from "node:path"
import { onTestFinished } from "vitest"
import type { Random } from "../../../test/support/random.ts"
import { Capnp } from "../src/index.ts"
import * as Internal from "../src/internal/index.ts"

/** Segments of one size, full of old bytes, and not at the start of their memory. */
export const dirtyAllocator = (cap: number): Internal.Allocator => ({
  allocate: (minBytes) => {
    if (minBytes > cap) throw new Error("over the cap")
    return Internal.HeapRegion.over(new Uint8Array(cap + 32).fill(0xee).subarray(16, 16 + cap))
  },
})

export const segmentsOf = (builder: Internal.MessageBuilder) =>
  Array.from({ length: builder.segmentCount }, (_, index) => {
    const { bytes, start } = builder.region(index)
    return new Uint8Array(bytes.subarray(start, start + builder.used(index)))
  })

export const messageFrom = (segments: ReadonlyArray<Uint8Array>, limits = Internal.defaultLimits) =>
  new Internal.MessageReader(
    segments.map((segment) => Internal.HeapRegion.over(segment)),
    limits,
  )

export const readerOf = (builder: Internal.MessageBuilder, limits = Internal.defaultLimits) =>
  messageFrom(segmentsOf(builder), limits)

export const run = Effect.runSync
export const failure = <A, E>(effect: Effect.Effect<A, E>) => run(Effect.flip(effect))

export const fuzzScale = Number(process.env.EFFECT_IPC_FUZZ_SCALE ?? 1)
export const fuzzSeed = Number(process.env.EFFECT_IPC_FUZZ_SEED ?? 20240229)

export const reread = <T extends Capnp.Any>(type: T, init: Capnp.Init<T>) =>
  run(Capnp.read(type, run(Capnp.encode(type, init))))

export const roundTrip = <T extends Capnp.Any>(type: T, init: Capnp.Init<T>) =>
  run(Capnp.decode(type, run(Capnp.encode(type, init))))

/** One segment from 32-bit halves of words. */
export const words = (...halves: ReadonlyArray<number>) => new Uint8Array(Int32Array.from(halves).buffer)

export const framed = (...segments: ReadonlyArray<Uint8Array>) => {
  const padding = segments.length % 2 === 0 ? [0] : []
  const table = words(segments.length - 1, ...segments.map(({ length }) => length / 8), ...padding)
  return new Uint8Array(Buffer.concat([table, ...segments]))
}

/** A directory with these files, for the length of the test. Its path has a space. */
export const directoryWith = (files: Record<string, string | Uint8Array>) => {
  const directory = mkdtempSync(join(tmpdir(), "effect-ipc capnp-"))
  onTestFinished(() => rmSync(directory, { recursive: true }))
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(directory, name)), { recursive: true })
    writeFileSync(join(directory, name), content)
  }
  return directory
}

export const convert = (
  formats: string,
  schema: string,
  type: string,
  input: Uint8Array | string,
  ...flags: Array<string>
) => execFileSync("capnp", ["convert", "--quiet", ...flags, formats, schema, type], { input, maxBuffer: 2 ** 28 })

/** Changes a bit, half a word, or a run of words. */
export const mutate = (random: Random, bytes: Uint8Array) => {
  const data = new DataView(bytes.buffer, bytes.byteOffset, bytes.length)
  const half = () => random.int(0, Math.floor(bytes.length / 4) - 1) * 4
  if (bytes.length < 4) return
  random.pick([
    () => (bytes[random.int(0, bytes.length - 1)]! ^= 1 << random.int(0, 7)),
    () => data.setInt32(half(), random.int(-64, 64), true),
    () => data.setInt32(half(), random.pick([-1, 2 ** 31 - 1, -(2 ** 31), 0xffff, 0x10000]), true),
    () => bytes.copyWithin(half() & ~7, half() & ~7, half()),
  ])()
}
