// Echoes on the init channel of each session, with a queue of the session's own beside it.
import { Effect, Stream } from "effect"
import { BipcMq } from "#transport"
import { SessionServer } from "../src/index.ts"

await Effect.gen(function* () {
  const server = yield* SessionServer.make(JSON.parse(process.argv[2]!), { fastPath: false })
  console.log(JSON.stringify("listening"))
  return yield* server.serve((session) =>
    BipcMq.create(session.sharedName("bipcQ", "extra")).pipe(
      Effect.andThen(session.channel),
      Effect.flatMap((channel) => Stream.runForEach(channel.blobs, channel.send)),
    ),
  )
}).pipe(Effect.scoped, Effect.runPromise)
