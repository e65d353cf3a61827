// Answers each Greet, and prints each Note without answering it.
import { SessionServer } from "#session"
import { StructuredChannel } from "#transport"
import { Console, Effect } from "effect"
import { Body } from "./protocol.ts"

await Effect.gen(function* () {
  const server = yield* SessionServer.make({ name: process.argv[2]!, runDirectory: process.argv[3] })
  console.log("{}")
  return yield* server.serve(
    Effect.fnUntraced(function* (session) {
      const channel = yield* StructuredChannel.make(yield* session.channel, Body)
      yield* channel.handle({
        Greet: (request) =>
          request.respond({
            _tag: "Greeting",
            text: `Hello, ${request.body.name}`,
            bytes: Uint8Array.of(1, 2, 3),
            count: 2n ** 60n,
          }),
        Note: ({ body }) => Console.log(JSON.stringify({ note: body.text, from: session.clientApp })),
      })
    }),
  )
}).pipe(Effect.scoped, Effect.runPromise)
