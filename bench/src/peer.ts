// The entry point of a case's other process: see `startPeer`. It loads its module, and then is told what to run.
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import { once } from "node:events"
import type { Peer } from "./harness.ts"

const order = once(process, "message")
const peers = (await import(process.argv[2]!)) as Record<string, Peer>
const [[name, ...args]] = (await order) as [[string, ...Array<string>]]

const ready = Effect.sync(() => void process.send!("ready"))
const fiber = Effect.runFork(Effect.scoped(peers[name]!(ready, ...args)))
for (const event of ["SIGTERM", "SIGINT", "disconnect"]) process.on(event, () => fiber.interruptUnsafe())
fiber.addObserver((exit) => {
  if (exit._tag === "Failure" && !Cause.hasInterrupts(exit.cause)) console.error(Cause.pretty(exit.cause))
  process.exit()
})
