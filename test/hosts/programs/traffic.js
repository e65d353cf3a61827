// A service and its client, for any host. Plain JavaScript on the public API, with every answer checked.
import { Effect, Layer, Schema } from "effect"
import { Rpc, RpcClient, RpcGroup, RpcServer } from "effect/rpc"
import assert from "node:assert/strict"

const LARGE = 4 << 20
/** More than the budget for arrays that are never released. */
const LARGE_COUNT = 100

const Messages = Schema.TaggedUnion({
  Greet: { name: Schema.String },
  Greeting: { text: Schema.String },
  Echo: { bytes: Schema.Uint8Array },
  Fill: { mark: Schema.Number },
  Filled: { bytes: Schema.Uint8Array },
  Read: {},
  Note: {},
})
const Calls = RpcGroup.make(Rpc.make("Echo", { payload: { bytes: Schema.Uint8Array }, success: Schema.Uint8Array }))

const marked = (bytes, mark) => {
  bytes[0] = bytes[bytes.length - 1] = mark
  return bytes
}
const assertMarked = (bytes, mark) => assert.deepEqual([bytes.length, bytes[0], bytes.at(-1)], [LARGE, mark, mark])

/** Listens until its Scope closes. `ipc` is a copy of the package. */
export const serve = Effect.fnUntraced(function* (ipc, name) {
  const Body = ipc.Capnp.fromSchema(Messages)
  const frame = new Uint8Array(LARGE)
  const server = yield* ipc.SessionServer.make(name)
  const answer = Effect.fnUntraced(function* (session) {
    const channel = yield* ipc.StructuredChannel.make(yield* session.channel, Body)
    yield* channel.handle({
      Greet: (message) => message.respond({ _tag: "Greeting", text: `Hello, ${message.body.name}!` }),
      Note: () => Effect.void,
      Echo: (message) => message.respond({ _tag: "Filled", bytes: message.body.bytes }),
      Fill: (message) => message.respond({ _tag: "Filled", bytes: marked(frame, message.body.mark) }),
      Read: Effect.fnUntraced(function* (message) {
        const file = yield* ipc.NativeHandle.toFileHandle(message.handle)
        yield* message.respond({ _tag: "Greeting", text: yield* Effect.promise(() => file.readFile("utf8")) })
      }, Effect.scoped),
    })
  })
  yield* Effect.forkScoped(server.serve(answer))
  const handlers = Calls.toLayer({ Echo: ({ bytes }) => Effect.succeed(bytes) })
  yield* Layer.build(Layer.provide(RpcServer.layer(Calls), [handlers, ipc.IpcRpc.layerServer(`${name}rpc`)]))
})

export const connect = Effect.fnUntraced(function* (ipc, name) {
  const session = yield* ipc.Session.connect(name, { waitForServer: "30 seconds" })
  const channel = yield* ipc.StructuredChannel.make(yield* session.channel, ipc.Capnp.fromSchema(Messages))
  const greet = Effect.fnUntraced(function* (index) {
    const { body } = yield* channel.request({ _tag: "Greet", name: `wörld ${index}` }, { expect: "Greeting" })
    assert.equal(body.text, `Hello, wörld ${index}!`)
  })
  return { session, channel, greet }
})

const sendLarge = Effect.fnUntraced(function* (channel, count) {
  const kept = []
  for (let mark = 0; mark < count; mark++) {
    const { body } = yield* channel.request({ _tag: "Fill", mark }, { expect: "Filled" })
    assertMarked(body.bytes, mark)
    if (mark % 25 === 0) kept.push([body.bytes, mark])
  }
  for (const [bytes, mark] of kept) assertMarked(bytes, mark)
  const echo = yield* channel.request({ _tag: "Echo", bytes: marked(new Uint8Array(LARGE), 7) }, { expect: "Filled" })
  assertMarked(echo.body.bytes, 7)
  yield* echo.release
})

const sendDescriptor = Effect.fnUntraced(function* (ipc, channel) {
  const handle = yield* ipc.NativeHandle.anonymousFile(new TextEncoder().encode("in a file"))
  const { body } = yield* channel.request({ _tag: "Read" }, { expect: "Greeting", handle })
  assert.equal(body.text, "in a file")
})

const callRpc = Effect.gen(function* () {
  const client = yield* RpcClient.make(Calls)
  assert.deepEqual([...(yield* client.Echo({ bytes: Uint8Array.of(1, 2) }))], [1, 2])
  for (let mark = 0; mark < 5; mark++)
    assertMarked(yield* client.Echo({ bytes: marked(new Uint8Array(LARGE), mark) }), mark)
})

/** Gives whether the session was on the fast path. */
export const call = Effect.fnUntraced(function* (ipc, name) {
  const { session, channel, greet } = yield* connect(ipc, name)
  for (let index = 0; index < 2000; index++) yield* greet(index)
  // With pauses, so that both sides sleep and are woken.
  for (let index = 0; index < 20; index++) yield* Effect.delay(greet(index), 3)
  yield* Effect.forEach(Array.from({ length: 500 }).keys(), greet, { concurrency: 32 })
  yield* sendLarge(channel, session.fastPath ? LARGE_COUNT : 3)
  if (session.fastPath) yield* sendDescriptor(ipc, channel)
  yield* Effect.provide(Effect.scoped(callRpc), ipc.IpcRpc.layerClient(`${name}rpc`, { waitForServer: "30 seconds" }))
  return session.fastPath
}, Effect.scoped)

/** What C++ peers would have us use: each kind of queue, and of named pool. */
export const useNamedObjects = Effect.fnUntraced(function* (ipc, name) {
  const Body = ipc.Capnp.fromSchema(Messages)
  for (const [transport, backing] of [
    ["posix-mq", "classic"],
    ["bipc-mq", "jemalloc"],
    ["socket", "heap"],
  ]) {
    const app = ipc.App.server({ name: `${name}${backing}`, transport, backing })
    const server = yield* ipc.SessionServer.make(app)
    const sessions = yield* Effect.all([ipc.Session.connect(app, { fastPath: false }), server.accept], {
      concurrency: 2,
    })
    const [from, to] = yield* Effect.forEach(sessions, (session) =>
      Effect.flatMap(session.channel, (channel) => ipc.StructuredChannel.make(channel, Body)),
    )
    const [{ body }] = yield* Effect.all([to.receive, Effect.delay(from.send({ _tag: "Greet", name: backing }), 3)], {
      concurrency: 2,
    })
    assert.equal(body.name, backing)
  }
}, Effect.scoped)
