// The entry point of a case's other process: see `startPeer`.
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type { Peer } from "./harness.ts"

const [module = "", name = "", ...args] = process.argv.slice(2)
const peer = ((await import(module)) as Record<string, Peer>)[name]!

const ready = Effect.sync(() => void process.send!("ready"))
const fiber = Effect.runFork(Effect.scoped(peer(ready, ...args)))
for (const event of ["SIGTERM", "SIGINT", "disconnect"]) process.on(event, () => fiber.interruptUnsafe())
fiber.addObserver((exit) => {
  if (exit._tag === "Failure" && !Cause.hasInterrupts(exit.cause)) console.error(Cause.pretty(exit.cause))
  process.exit()
})
