// The first use of PipeSocket in a process, under runSync.
import { Effect } from "effect"
import { PipeSocket, SocketStream } from "effect-ipc"

const makeOne = Effect.gen(function* () {
  const { name } = yield* SocketStream.listen(`syncSocket${process.pid}`)
  return Object.keys(Effect.runSync(PipeSocket.make(yield* SocketStream.connect(name))))
})
console.log(JSON.stringify(await Effect.runPromise(Effect.scoped(makeOne))))
