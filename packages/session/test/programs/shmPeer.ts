// One end of a session that lends a block, borrows one, says so, and then waits to be killed.
import { Effect } from "effect"
import { Layout } from "#shm"
import { Session, SessionServer } from "../../src/index.ts"

const [role, app] = [process.argv[2], JSON.parse(process.argv[3]!)]

await Effect.gen(function* () {
  const session = yield* role === "client"
    ? Session.connect(app)
    : Effect.flatMap(SessionServer.make(app), (server) => server.accept)
  const channel = yield* session.channel
  const block = yield* (role === "server" ? session.appArena! : session.arena).construct(Layout.bytes, [1, 2, 3])
  yield* channel.send(yield* session.lend(block))
  console.log((yield* session.borrow(Layout.bytes, yield* channel.receive)).value.length)
  yield* session.ended
}).pipe(Effect.scoped, Effect.runPromise)
