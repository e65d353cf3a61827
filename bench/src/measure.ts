// Measures one case or group, in a process of its own so that no other has shaped its JIT or its heap.
// Usage: measure.js MODULE ROUNDS CASE... Prints a line of `Figures` for each case.
import * as Effect from "effect/Effect"
import * as Scope from "effect/Scope"
import { type Case, groupScope, loadPeerAhead, median } from "./harness.ts"

export interface Figures {
  readonly ours: number
  readonly baseline: number
}

const WARM_UP_ROUNDS = 2

const [path = "", usualRounds, ...names] = process.argv.slice(2)
const module = new URL(path, import.meta.url).href
const dismissUnused = loadPeerAhead(module)
const { cases } = (await import(module)) as { readonly cases: ReadonlyArray<Case> }

const measure = Effect.fnUntraced(function* ({ prepare, rounds, slices = 1, summary = median }: Case) {
  const { ours, baseline } = yield* Effect.ensuring(prepare, Effect.sync(dismissUnused))
  const pair = Effect.all([ours, baseline])
  if (rounds === undefined) yield* Effect.replicateEffect(pair, WARM_UP_ROUNDS * slices)
  const pairs = yield* Effect.replicateEffect(pair, rounds ?? Number(usualRounds) * slices)
  const side = (index: 0 | 1): number => summary(Float64Array.from(pairs, (each) => each[index]))
  console.log(JSON.stringify({ ours: side(0), baseline: side(1) } satisfies Figures))
}, Effect.scoped)

const all = Effect.forEach(names, (name) => measure(cases.find((each) => each.name === name)!))
const interruption = new AbortController()
process.on("SIGINT", () => interruption.abort())
await Effect.runPromise(Scope.use(all, groupScope), interruption)
