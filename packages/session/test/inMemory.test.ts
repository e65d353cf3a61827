import { assert, it } from "@effect/vitest"
import { Effect, Exit, Schema, Scope } from "effect"
import { Capnp } from "#capnp"
import { Layout } from "#shm"
import { StructuredChannel } from "#transport"
import { readdirSync, readFileSync } from "node:fs"
import { uniqueName } from "../../../test/support/resources.ts"
import { blobConformance, type Connect, handleConformance, tagOf } from "../../transport/test/support/conformance.ts"
import { IpcClient, IpcMemory, IpcServer, Session } from "../src/index.ts"

const connect: Connect<Session.SessionChannel> = ([first, second], options) =>
  Effect.gen(function* () {
    const memory = yield* IpcMemory.make("memory", options)
    const client = yield* Scope.provide(memory.connect(options), second)
    const server = yield* Scope.provide(memory.server.accept, first)
    return [yield* server.channel, yield* client.channel] as const
  })

blobConformance("a session in memory", connect)
handleConformance("a session in memory", connect)

const Note = Capnp.fromSchema(Schema.Struct({ text: Schema.String }), { name: "Note" })

it.effect("carries typed messages and lends memory under a test clock, with no name or file", () =>
  Effect.gen(function* () {
    const client = yield* IpcClient.IpcClient.use(({ session }) => session)
    const server = yield* IpcServer.IpcServer.use(({ accept }) => accept)
    assert.notInclude(readFileSync("/proc/net/unix", "utf8"), client.serverApp)
    assert.notInclude(readdirSync("/dev/shm").join(), client.serverApp)
    assert.strictEqual(server.peer.pid, process.pid)

    const ours = yield* StructuredChannel.make(yield* client.channel, Note)
    const theirs = yield* StructuredChannel.make(yield* server.channel, Note)
    yield* ours.send({ text: "hello" })
    assert.strictEqual((yield* theirs.receive).body.text, "hello")

    const block = yield* client.arena.allocate(100_000)
    block.value.fill(7)
    assert.strictEqual((yield* server.borrow(Layout.bytes, yield* client.lend(block))).value[99_999], 7)
  }).pipe(Effect.provide(IpcMemory.layer({ app: { name: uniqueName(), backing: "classic", transport: "bipc-mq" } }))),
)

it.live("logs clients in as a real server does, and ends their sessions when it closes", () =>
  Effect.gen(function* () {
    const scope = yield* Scope.make()
    const app = { name: "memory", clients: ["viewer"], metadata: Note }
    const memory = yield* Scope.provide(IpcMemory.make(app, { metadata: { text: "welcome" } }), scope)
    assert.strictEqual(yield* tagOf(memory.connect()), "ServerMasterLogInRequestClientAppDisallowedOrUnknown")
    const session = yield* memory.connect({ as: "viewer" })
    assert.strictEqual(session.metadata.text, "welcome")
    yield* Scope.close(scope, Exit.void)
    assert.isTrue(Session.isCleanEnd(yield* session.ended))
    assert.strictEqual(yield* tagOf(memory.connect({ as: "viewer" })), "ServerNotRunning")
  }),
)
