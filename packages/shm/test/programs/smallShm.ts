// Runs where /dev/shm has 64 MiB, asks for 128 MiB in several ways, and prints what happened.
import { Effect } from "effect"
import { readdirSync } from "node:fs"
import { Arena } from "../../src/index.ts"
import { fromLendingArena, LendingArena, namedPools } from "../../src/internal/index.ts"

const MiB = 2 ** 20

const fill = (arena: Arena.Arena, step: number) =>
  Effect.gen(function* () {
    const first = yield* arena.allocate(100)
    const more = Effect.map(arena.allocate(step), (block) => void block.value.fill(1))
    const outcome = yield* Effect.match(Effect.replicateEffect(more, (128 * MiB) / step), {
      onFailure: (error) => error._tag,
      onSuccess: () => "fits",
    })
    return [outcome, first.value.fill(2)[99]]
  }).pipe(Effect.scoped)

await Effect.gen(function* () {
  const atOnce = (yield* Effect.flip(Arena.createClassic("large", { size: 128 * MiB }))).message
  const defaults = yield* Effect.scoped(
    Effect.flip(Effect.forEach([1, 2, 3, 4, 5], (index) => Arena.createClassic(`pool${index}`))),
  )
  const named = []
  for (const step of [128 * MiB, MiB]) {
    const arena = new LendingArena({ source: namedPools("named", 0o600) })
    named.push(yield* fill(fromLendingArena(arena), step))
    arena.close()
    yield* Effect.sleep(10)
  }
  const memfd = yield* fill(yield* Arena.make(), 32 * MiB)
  const left = readdirSync("/dev/shm").filter((name) => !name.includes("nextPoolId"))
  console.log(JSON.stringify({ atOnce, firstRefused: defaults.resource, named, memfd, left }))
}).pipe(Effect.scoped, Effect.runPromise)
