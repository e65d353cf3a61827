// fakeTimers.js NAME. Uses a session while a test runner's timers are fake, and again once they are gone.
import { Effect, Exit, Scope } from "effect"
import * as ipc from "effect-ipc"
import { mock } from "node:test"
import { setTimeout as sleep } from "node:timers/promises"
import { call, connect } from "./traffic.js"

const [name] = process.argv.slice(2)
const scope = Scope.makeUnsafe()
const { channel, greet } = await Effect.runPromise(Scope.provide(connect(ipc, name), scope))
const greetMany = () => Effect.runPromise(Effect.forEach(Array.from({ length: 3000 }).keys(), greet))

await greetMany()
const realWait = sleep(300)
mock.timers.enable()
// Effect's own scheduler uses timers too, so this may never finish.
void greetMany().catch(() => {})
// Sends that keep the thread for long enough wait in the channel's line, which gives the event loop a turn.
for (const until = performance.now() + 20; performance.now() < until;) {
  Effect.runFork(channel.send({ _tag: "Note" }))
}
await realWait
mock.timers.reset()

await greetMany()
console.log(JSON.stringify({ fastPath: await Effect.runPromise(call(ipc, name)) }))
await Effect.runPromise(Scope.close(scope, Exit.void))
