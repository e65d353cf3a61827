// Measures one contender, in a process of its own.
import * as Effect from "effect/Effect"
import { medianMicros } from "../harness.ts"
import { contenders } from "./contenders.ts"
import { countFor, sizes } from "./sizes.ts"

const measure = Effect.flatMap(contenders[process.argv[2]!]!, (fetch) =>
  Effect.forEach(sizes, (bytes) => {
    const count = countFor(bytes)
    const warmUp = medianMicros(count > 10 ? 2 * count : 1, () => fetch(bytes))
    return Effect.andThen(
      warmUp,
      medianMicros(count, () => fetch(bytes)),
    )
  }),
)

console.log(JSON.stringify(await Effect.runPromise(Effect.scoped(measure))))
