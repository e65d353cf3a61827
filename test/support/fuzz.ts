import { type Random, seeded } from "./random.ts"

const scale = Number(process.env.EFFECT_IPC_FUZZ_SCALE ?? 1)

/** For a test's name, so that a failure says how to repeat it. */
export const fuzzSeed = Number(process.env.EFFECT_IPC_FUZZ_SEED ?? 20_250_101)

/** One source of numbers for each round. There are `count` times EFFECT_IPC_FUZZ_SCALE rounds. */
export function* fuzzRounds(count: number): Generator<Random> {
  const seeds = seeded(fuzzSeed)
  for (let left = Math.ceil(count * scale); left > 0; left--) yield seeded(seeds.int(0, 2 ** 32 - 1))
}

/** The time that a fuzz test is given. */
export const fuzzTimeout = Math.min(60_000 * Math.max(1, scale), 2 ** 31 - 1)
