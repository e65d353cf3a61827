// Measures one contender, in a process of its own.
import * as Effect from "effect/Effect"
import { medianMicros } from "../harness.ts"
import { contenders } from "./contenders.ts"
import { countFor, sizes } from "./sizes.ts"

/** Each size is 16 times the last, so a contender that has grown this slow would take minutes over the next. */
const GIVE_UP_MICROS = 100_000

const measure = Effect.gen(function* () {
  const fetch = yield* contenders[process.argv[2]!]!
  const micros: Array<number> = []
  for (const bytes of sizes) {
    if ((micros.at(-1) ?? 0) > GIVE_UP_MICROS) break
    const count = countFor(bytes)
    yield* medianMicros(count > 10 ? (bytes === sizes[0] ? 4 : 1) * count : 1, () => fetch(bytes))
    micros.push(yield* medianMicros(count, () => fetch(bytes)))
  }
  return micros
})

console.log(JSON.stringify(await Effect.runPromise(Effect.scoped(measure))))
