import { assert, describe, it } from "@effect/vitest"
import { Effect, Exit, Fiber, Schema, Scope, Stream } from "effect"
import { Capnp } from "#capnp"
import { BipcMq, SocketStream, StructuredChannel } from "#transport"
import { resourceCounts } from "../../../test/support/resources.ts"
import {
  ask,
  assertBytes,
  Body,
  bytes,
  fileWith,
  fork,
  range,
  textIn,
} from "../../transport/test/structured/support.ts"
import { tagOf } from "../../transport/test/support/conformance.ts"
import { Session, SessionServer } from "../src/index.ts"
import { freshApp, namesOf, sessionPair } from "./support.ts"

const Hello = Capnp.fromSchema(Schema.Struct({ name: Schema.String, parts: Schema.Array(Schema.Uint8Array) }))
const hello = (name: string, parts: Array<Uint8Array> = []) => ({ name, parts })

const nextChannel = <M extends Capnp.Any>(session: Session.Session<M>) =>
  Effect.map(Stream.runCollect(Stream.take(session.incomingChannels, 1)), ([incoming]) => incoming!)

const assertJoined = (a: Session.SessionChannel, b: Session.SessionChannel, mark = 1) =>
  Effect.gen(function* () {
    yield* Effect.all([a.send(Uint8Array.of(mark)), b.send(Uint8Array.of(mark, mark))])
    assert.deepStrictEqual([yield* b.receive, yield* a.receive], [Uint8Array.of(mark), Uint8Array.of(mark, mark)])
  })

for (const transport of ["socket", "posix-mq", "bipc-mq"] as const) {
  for (const handles of [true, false]) {
    for (const fastPath of [true, false]) {
      const title = `${transport} ${handles ? "with" : "without"} descriptors${fastPath ? ", on the fast path" : ""}`
      const hasQueues = !fastPath && transport !== "socket"
      const open = sessionPair({ transport, handles }, { fastPath })

      describe(`A session over ${title}`, () => {
        it.live("has channels of that type, at log-in and opened from either side", () =>
          Effect.gen(function* () {
            const { app, client, server } = yield* open
            assert.deepStrictEqual([client.fastPath, server.fastPath], [fastPath, fastPath])
            const [a, b] = [yield* client.channel, yield* server.channel]
            assert.deepStrictEqual([a.carriesHandles, a.maxBlobSize], [handles, hasQueues ? 8192 : 65_534])
            const queues = (yield* namesOf(app)).filter((name) => /^_libipc_[a-z]+Q_/.test(name))
            const prefix = `_libipc_${transport.split("-")[0]}Q_${app.name}_${process.pid}_client_1`
            assert.sameMembers(queues, hasQueues ? [`${prefix}_c2s_1`, `${prefix}_s2c_1`] : [])
            yield* assertJoined(a, b)
            const passed = a.sendHandle({ handle: yield* fileWith("text") })
            if (handles) assert.strictEqual(textIn((yield* Effect.andThen(passed, b.receiveHandle)).handle!), "text")
            else assert.strictEqual(yield* tagOf(passed), "InvalidArgument")
            assert.deepStrictEqual(yield* b.peerCredentials, server.peer)
            yield* Effect.all([a.close, b.close])

            for (const [active, passive] of [
              [client, server],
              [server, client],
            ] as const) {
              const opened = yield* Effect.scoped(
                Effect.gen(function* () {
                  const [ours, { channel }] = [yield* active.openChannel(), yield* nextChannel(passive)]
                  yield* assertJoined(ours, channel)
                  return channel
                }),
              )
              assert.strictEqual(yield* tagOf(opened.receive), "ReceivesFinishedCannotReceive")
              yield* opened.close
            }
          }),
        )

        it.live("tells a clean end from a failure, after what was sent, and leaves nothing", () =>
          Effect.gen(function* () {
            const cycle = (closer: 0 | 1, isClean: boolean) =>
              Effect.gen(function* () {
                const { app, client, server, close } = yield* open
                const [leaving, staying] = closer === 0 ? [client, server] : [server, client]
                const a = yield* StructuredChannel.make(yield* leaving.channel, Body)
                const b = yield* StructuredChannel.make(yield* staying.channel, Body)
                const size = fastPath ? 100_000 : 8000
                const asked = yield* fork(tagOf(b.request(ask(0))))
                yield* Effect.andThen(a.receive, a.send(bytes(1, size)))
                yield* close(closer, isClean ? Exit.void : Exit.fail("failed"))

                const expected = isClean ? "ReceivesFinishedCannotReceive" : "ConnectionLost"
                const end = yield* staying.ended
                assert.deepStrictEqual([end._tag, Session.isCleanEnd(end)], [expected, isClean])
                assert.strictEqual(yield* Fiber.join(asked), expected)
                assertBytes(yield* b.receive, 1, size)
                assert.strictEqual(
                  Exit.isSuccess(yield* Effect.exit(Stream.runDrain(staying.incomingChannels))),
                  isClean,
                )
                assert.strictEqual(yield* tagOf(staying.openChannel()), expected)
                assert.strictEqual((yield* leaving.ended)._tag, "ObjectShutdownAbortedCompletionHandler")
                assert.strictEqual(yield* tagOf(leaving.openChannel()), "ObjectShutdownAbortedCompletionHandler")
                return app
              }).pipe(
                Effect.scoped,
                Effect.flatMap(namesOf),
                Effect.map((names) => assert.deepStrictEqual(names, [])),
              )
            yield* cycle(0, true)
            const before = resourceCounts()
            yield* Effect.all([cycle(1, true), cycle(0, false), cycle(1, false)])
            assert.deepStrictEqual(resourceCounts(), before)
          }),
        )
      })
    }
  }
}

describe("A session", () => {
  it.live("names both apps and the peer, and takes the fast path only if both offer it", () =>
    Effect.gen(function* () {
      const { app, client, server } = yield* sessionPair({}, { as: "viewer" }, { fastPath: false })
      const peer = { pid: process.pid, uid: process.geteuid!(), gid: process.getegid!() }
      for (const end of [client, server]) {
        assert.deepInclude(end, {
          serverApp: app.name,
          clientApp: "viewer",
          peer,
          token: client.token,
          fastPath: false,
        })
      }
      assert.strictEqual(yield* (yield* StructuredChannel.make(yield* client.channel, Body)).token, client.token)
      const another = StructuredChannel.make(yield* server.channel, Body, { token: client.token })
      assert.strictEqual(yield* tagOf(another), "InvalidArgument")
    }),
  )

  it.live("carries metadata both ways, at log-in and with a channel, or else the type's defaults", () =>
    Effect.gen(function* () {
      const parts = range(8).map((number) => bytes(number, 60_000).bytes)
      const { client, server } = yield* sessionPair(
        { metadata: Hello },
        { metadata: hello("c", parts) },
        { metadata: hello("s") },
      )
      assert.deepStrictEqual(client.metadata.name, "s")
      assert.isTrue(Buffer.concat([...server.metadata.parts]).equals(Buffer.concat(parts)))
      for (const [active, passive] of [
        [client, server],
        [server, client],
      ] as const) {
        yield* Effect.all([active.openChannel({ metadata: hello("first") }), active.openChannel()])
        const incoming = [yield* nextChannel(passive), yield* nextChannel(passive)]
        assert.deepStrictEqual(
          incoming.map(({ metadata }) => metadata.name),
          ["first", ""],
        )
      }
    }),
  )

  it.live("refuses metadata that is wrong or too large, and goes on", () =>
    Effect.gen(function* () {
      const { client, server } = yield* sessionPair({ metadata: Hello })
      const cases = [
        [{ name: 5, parts: [] }, "InvalidValue"],
        [
          hello(
            "",
            range(20).map(() => new Uint8Array(60_000)),
          ),
          "InvalidValue",
        ],
        [hello("", [new Uint8Array(70_000)]), "InternalErrorSerializeLeafTooBig"],
      ] as const
      for (const [active, passive] of [
        [client, server],
        [server, client],
      ] as const) {
        for (const [metadata, tag] of cases) {
          assert.strictEqual(yield* tagOf(active.openChannel({ metadata: metadata as never })), tag)
        }
        yield* assertJoined(yield* active.openChannel(), (yield* nextChannel(passive)).channel)
      }
    }),
  )

  for (const [ofClient, ofServer] of [
    [0, 0],
    [3, 0],
    [0, 2],
    [40, 30],
  ] as const) {
    it.live(`has ${ofClient} init channels of the client's and ${ofServer} of the server's, in the same order`, () =>
      Effect.gen(function* () {
        const { client, server } = yield* sessionPair({}, { channels: ofClient }, { channels: ofServer })
        const [ours, theirs] = [client, server].map((end) => {
          assert.deepStrictEqual([end.clientChannels.length, end.serverChannels.length], [ofClient, ofServer])
          return [...end.clientChannels, ...end.serverChannels]
        })
        yield* Effect.forEach(ours!, (channel, index) => assertJoined(channel, theirs![index]!, index))
        if (ours!.length > 0) assert.strictEqual(yield* client.channel, ours![0])
        else assert.strictEqual(yield* tagOf(client.channel), "InvalidArgument")
      }),
    )
  }

  for (const fastPath of [true, false]) {
    it.live(`opens many channels from both sides at once, over ${fastPath ? "rings" : "queues"}`, () =>
      Effect.gen(function* () {
        const { client, server } = yield* sessionPair({ metadata: Hello, transport: "bipc-mq" }, { fastPath })
        const openAll = (active: typeof client, passive: typeof client) =>
          Effect.gen(function* () {
            const open = (number: number) => active.openChannel({ metadata: hello(`${number}`) })
            const opened = yield* Effect.forEach(range(20), open, { concurrency: "unbounded" })
            for (const { channel, metadata } of yield* Stream.runCollect(Stream.take(passive.incomingChannels, 20))) {
              yield* assertJoined(opened[Number(metadata.name)]!, channel)
            }
          })
        yield* Effect.all([openAll(client, server), openAll(server, client)], { concurrency: 2 })
      }),
    )
  }

  it.live("refuses channels without acceptChannels, and keeps nothing of them", () =>
    Effect.gen(function* () {
      const options = { acceptChannels: false, fastPath: false }
      const { app, client, server } = yield* sessionPair({ transport: "bipc-mq" }, options, options)
      const before = [resourceCounts(), yield* namesOf(app)]
      for (const end of [server, client]) {
        assert.strictEqual(yield* tagOf(end.openChannel()), "SessionOpenChannelRemotePeerRejectedPassiveOpen")
      }
      assert.deepStrictEqual([resourceCounts(), yield* namesOf(app)], before)
      yield* assertJoined(yield* client.channel, yield* server.channel)
    }),
  )

  it.live("refuses channels past maxChannels, until one closes", () =>
    Effect.gen(function* () {
      const { client, server } = yield* sessionPair({}, {}, { maxChannels: 2 })
      yield* client.openChannel()
      assert.strictEqual(yield* tagOf(client.openChannel()), "SessionOpenChannelServerCannotProceedResourceUnavailable")
      yield* (yield* nextChannel(server)).channel.close
      yield* client.openChannel()
    }),
  )

  it.live("says so when the server cannot make a channel's queues", () =>
    Effect.gen(function* () {
      const { app, client, server } = yield* sessionPair({ transport: "bipc-mq" }, { fastPath: false })
      for (const [number, end] of [
        [2, client],
        [3, server],
      ] as const) {
        const taken = `_libipc_bipcQ_${app.name}_${process.pid}_client_1_c2s_${number}`
        yield* Effect.acquireRelease(BipcMq.create(taken), () => Effect.orDie(BipcMq.remove(taken)))
        assert.strictEqual(yield* tagOf(end.openChannel()), "SessionOpenChannelServerCannotProceedResourceUnavailable")
      }
      yield* assertJoined(yield* client.openChannel(), (yield* nextChannel(server)).channel)
    }),
  )

  it.live("leaves nothing of a log-in or an open that is interrupted, at whatever step", () =>
    Effect.gen(function* () {
      const interrupting = <A, E>(effect: Effect.Effect<A, E, Scope.Scope>, turns: number) =>
        Effect.scoped(Effect.flatMap(fork(effect), () => Effect.replicateEffect(Effect.yieldNow, turns)))
      const cycle = Effect.gen(function* () {
        const { app, client, server } = yield* sessionPair({}, { closeTimeout: 0 })
        for (const turns of range(10)) {
          yield* interrupting(Session.connect(app, { channels: 2 }), turns)
          yield* Effect.forEach([client, server], (end) => interrupting(end.openChannel(), turns))
        }
        yield* assertJoined(yield* client.channel, yield* server.channel)
      }).pipe(Effect.scoped)
      yield* Effect.scoped(sessionPair())
      const before = resourceCounts()
      yield* cycle
      assert.deepStrictEqual(resourceCounts(), before)
    }),
  )

  it.live("closes a channel with the Scope of its structured channel, and goes on", () =>
    Effect.gen(function* () {
      const { client, server } = yield* sessionPair()
      yield* Effect.scoped(StructuredChannel.make(yield* client.channel, Body))
      const theirs = yield* StructuredChannel.make(yield* server.channel, Body)
      assert.strictEqual(yield* tagOf(theirs.receive), "ReceivesFinishedCannotReceive")
      yield* assertJoined(yield* client.openChannel(), (yield* nextChannel(server)).channel)
    }),
  )

  it.live("names an acceptor of its own, alike on both sides", () =>
    Effect.gen(function* () {
      const app = yield* freshApp()
      const listener = yield* SessionServer.make(app)
      for (const number of [1, 2]) {
        const [client, server] = [yield* Session.connect(app), yield* listener.accept]
        const acceptor = yield* SocketStream.listen(server.sharedName("sockStmAcc", "video"))
        assert.strictEqual(acceptor.name, `_libipc_sockStmAcc_${app.name}_${process.pid}_client_${number}_user_video`)
        yield* Effect.andThen(SocketStream.connect(client.sharedName("sockStmAcc", "video")), acceptor.accept)
      }
    }),
  )
})
