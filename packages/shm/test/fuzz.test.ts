import { expect, it } from "@effect/vitest"
import { Cause, Effect, Exit, References } from "effect"
import { attempt } from "#core/internal"
import { type Random, seeded } from "../../../test/support/random.ts"
import { Arena, Layout } from "../src/index.ts"
import { change, classicArena, Table } from "./support.ts"

const scale = Number(process.env.EFFECT_IPC_FUZZ_SCALE ?? 1)
const seed = Number(process.env.EFFECT_IPC_FUZZ_SEED ?? 20_250_101)

const POOL_BYTES = 64 * 1024
const TYPED = ["ArenaFull", "InvalidHandle", "InvalidUse", "PoolBusy", "Released", "ShmBipcMiscLibraryError"]

/** Mostly values that look like sizes and pointers, since those get past the first check. */
const corrupt = (bytes: Buffer, used: number, random: Random) => {
  // The first words are the state and the lock's futex: changing those only makes us wait, which has its own tests.
  const at = random.next() < 0.1 ? 8 * random.int(3, 31) : 8 * random.int(28, used / 8)
  const other = 8 * random.int(7, used / 8)
  random.pick([
    () => (bytes[at + random.int(0, 7)]! ^= 1 << random.int(0, 7)),
    () => bytes.writeBigInt64LE(BigInt(other - at), at),
    () => bytes.writeBigInt64LE(BigInt(16 * (other >> 4) - at), at),
    () => bytes.copy(bytes, at, other, other + 8),
    () => bytes.writeBigInt64LE(random.pick([0n, 1n, 3n, -1n, 2n ** 31n, 2n ** 53n, -(2n ** 63n)]), at),
    () => bytes.set(random.bytes(random.int(1, 24)), at),
  ])()
}

it.live(
  `a corrupted classic pool gives typed errors, and never a crash or a hang (seed ${seed})`,
  () =>
    Effect.gen(function* () {
      const random = seeded(seed)
      const { arena, pool } = yield* classicArena(POOL_BYTES)
      const handle = yield* Effect.gen(function* () {
        const table = yield* arena.construct(Table)
        change(table.value, random, 60)
        return yield* arena.lend(table)
      }).pipe(Effect.scoped)
      const { bytes } = pool.mapping
      const sound = Buffer.from(bytes)
      const used = 8 * Math.ceil(((yield* arena.usage).used * 1.3) / 8)
      const seen = new Set<string>()
      const run = <A, E extends { _tag: string }, R>(effect: Effect.Effect<A, E, R>) =>
        Effect.map(Effect.exit(effect), (exit) => {
          if (Exit.isSuccess(exit)) return void seen.add("success")
          const error = Cause.squash(exit.cause) as E
          if (!TYPED.includes(error._tag)) throw error
          seen.add(error._tag)
        })
      const use = Effect.gen(function* () {
        const opened = yield* Arena.openClassic(arena.name)
        for (let count = 0; count < 4; count++) yield* run(opened.allocate(random.int(0, 600)))
        const { value } = yield* opened.borrow(Table, handle)
        const text = () => random.pick(["a", "b", "c"]).repeat(random.int(0, 40))
        const steps = [
          () => Layout.copy(value),
          () => value.samples.array.fill(1),
          () => Array.from(value.index, ([, numbers]) => numbers.array.length),
          () => value.index.set(text(), [1]),
          () => value.index.delete(text()),
          () => value.log.unshift(text()),
          () => value.log.pop(),
          () => value.rows.reserve(20),
          () => value.rows.get(random.int(0, 5)).weights.delete(random.int(0, 63)),
          () => value.rows.set(random.int(0, 5), { name: text(), marks: [1] }),
        ]
        for (let count = 0; count < 12; count++) yield* run(attempt<unknown, never>(random.pick(steps)))
      })
      for (let round = 0; round < 1000 * scale; round++) {
        bytes.set(sound)
        for (let count = random.int(1, 6); count > 0; count--) corrupt(bytes, used, random)
        yield* run(Effect.scoped(use))
      }
      expect(Array.from(seen)).toEqual(expect.arrayContaining(["success", "InvalidHandle", "ShmBipcMiscLibraryError"]))
    }).pipe(Effect.provideService(References.MinimumLogLevel, "Error")),
  60_000 * Math.max(1, scale),
)
