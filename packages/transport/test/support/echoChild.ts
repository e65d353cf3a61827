import { Effect, Stream } from "effect"
import { Ring, SocketStream } from "../../src/index.ts"

const [transport, name] = process.argv.slice(2)

await Effect.gen(function* () {
  const pipe = yield* (transport === "Ring" ? Ring : SocketStream).connect(name!)
  yield* Stream.runForEach(pipe.handles, pipe.sendHandle)
}).pipe(Effect.scoped, Effect.runPromise)
