// A user's program, compiled against the installed package. It exports values whose types are inferred, so that
// its declaration file has to find a public name for each of them.
import { Effect, Schema } from "effect"
import { Arena, Capnp, Layout, SessionServer, SocketStream, StructuredChannel } from "effect-ipc"
import { Session } from "effect-ipc/session"

export const Body = Capnp.fromSchema(
  Schema.TaggedUnion({ Ask: { size: Capnp.UInt32 }, Answer: { bytes: Schema.Uint8Array } }),
)

export const Counters = Layout.struct({ hits: Layout.uint64, names: Layout.vector(Layout.int32) })
export const counters = Effect.flatMap(Arena.make(), (arena) => arena.construct(Counters))
export const socket = Effect.flatMap(SocketStream.connect("example"), (stream) => stream.receive)

const app = `install${process.pid}`

export const server = Effect.gen(function* () {
  const session = yield* (yield* SessionServer.make(app)).accept
  const channel = yield* StructuredChannel.make(yield* session.channel, Body)
  yield* channel.handle({
    Ask: (request) => request.respond({ _tag: "Answer", bytes: new Uint8Array(request.body.size).fill(7) }),
  })
}).pipe(Effect.scoped)

export const channel = Effect.gen(function* () {
  const session = yield* Session.connect(app, { waitForServer: true })
  return yield* StructuredChannel.make(yield* session.channel, Body)
})

export const client = Effect.gen(function* () {
  const { body } = yield* (yield* channel).request({ _tag: "Ask", size: 100_000 }, { expect: "Answer" })
  // @ts-expect-error The types are real: an Answer has no size.
  if (body.size) return 0
  return body.bytes.reduce((sum, byte) => sum + byte, 0)
}).pipe(Effect.scoped)

const [, sum] = await Effect.runPromise(Effect.all([server, client], { concurrency: 2 }))
console.log(`sum ${sum}`)
