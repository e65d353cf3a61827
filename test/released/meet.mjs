// Run with the released package and with ours. Each line of input names a role, and one comes back with the outcome.
import { Effect, Scope } from "effect"
import { Session, SessionServer } from "effect-ipc"
import { createInterface } from "node:readline"

const app = JSON.parse(process.argv[2])
const scope = Scope.makeUnsafe()
const roles = {
  serve: Effect.as(Scope.provide(SessionServer.make(app), scope), "serving"),
  connect: Effect.scoped(Effect.map(Session.connect(app), ({ fastPath, peer }) => ({ fastPath, pid: peer.pid }))),
}
for await (const role of createInterface({ input: process.stdin })) {
  console.log(JSON.stringify(await Effect.runPromise(Effect.catch(roles[role], ({ _tag }) => Effect.succeed(_tag)))))
}
