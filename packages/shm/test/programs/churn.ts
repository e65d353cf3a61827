// Allocates and frees in a classic pool, and kills itself at the given write, which is always under the pool's lock.
import { Effect } from "effect"
import { openPool } from "../../src/internal/index.ts"
import { churnUntil } from "../churn.ts"

await Effect.gen(function* () {
  const pool = yield* openPool(process.argv[2]!)
  churnUntil(pool, Number(process.argv[3]), () => process.kill(process.pid, "SIGKILL"))
}).pipe(Effect.scoped, Effect.runPromise)
