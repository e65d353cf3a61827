// Processes that do nothing but keep the cores busy.
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { availableParallelism } from "node:os"
import { type Peer, startPeer } from "./harness.ts"

const burn = Effect.sync(() => {
  for (const end = performance.now() + 50; performance.now() < end;);
})

export const hog: Peer = (ready) => Effect.andThen(ready, Effect.forever(Effect.andThen(Effect.yieldNow, burn)))

export const everyCoreBusy: Effect.Effect<unknown, never, Scope.Scope> = Effect.replicateEffect(
  startPeer(import.meta.url, "hog"),
  availableParallelism(),
  { concurrency: "unbounded" },
)
