// Measures one case, in a process of its own so that no other case has shaped its JIT or its heap.
import * as Effect from "effect/Effect"
import { type Case, loadPeerAhead, median } from "./harness.ts"

export interface Figures {
  readonly ours: number
  readonly baseline: number
}

const WARM_UP_ROUNDS = 2

const [path = "", name, usualRounds] = process.argv.slice(2)
const module = new URL(path, import.meta.url).href
const dismissUnused = loadPeerAhead(module)
const { cases } = (await import(module)) as { readonly cases: ReadonlyArray<Case> }
const { prepare, rounds, slices = 1, summary = median } = cases.find((each) => each.name === name)!

const measure = Effect.gen(function* () {
  const { ours, baseline } = yield* Effect.ensuring(prepare, Effect.sync(dismissUnused))
  const pair = Effect.all([ours, baseline])
  if (rounds === undefined) yield* Effect.replicateEffect(pair, WARM_UP_ROUNDS * slices)
  const pairs = yield* Effect.replicateEffect(pair, rounds ?? Number(usualRounds) * slices)
  const side = (index: 0 | 1): number => summary(Float64Array.from(pairs, (each) => each[index]))
  return { ours: side(0), baseline: side(1) } satisfies Figures
})

const interruption = new AbortController()
process.on("SIGINT", () => interruption.abort())
console.log(JSON.stringify(await Effect.runPromise(Effect.scoped(measure), interruption)))
