// A server with a session open to itself, and so with pools and queues.
import { App, Session, SessionServer } from "#session"
import { Effect } from "effect"

const [name, runDirectory, transport] = process.argv.slice(2) as [string, string, "posix-mq" | "bipc-mq"]
const app = App.server({ name, runDirectory, transport, backing: "classic" })

await Effect.gen(function* () {
  const server = yield* SessionServer.make(app, { fastPath: false })
  yield* Effect.all([server.accept, Session.connect(app)], { concurrency: 2 })
  console.log("{}")
  return yield* Effect.never
}).pipe(Effect.scoped, Effect.runPromise)
