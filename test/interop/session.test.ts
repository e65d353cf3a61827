import { assert, it } from "@effect/vitest"
import { Effect, Fiber, Stream } from "effect"
import { Credentials } from "#core"
import { Session } from "#session"
import { MqStream, PosixMq, StructuredChannel } from "#transport"
import { readdirSync, rmSync } from "node:fs"
import { join } from "node:path"
import { Body } from "../../interop/src/peer.capnp.ts"
import { userNode } from "../support/child.ts"
import { temporaryFolder, uniqueName } from "../support/resources.ts"
import { cppPeers, describePairing, pairings, type Side, startPeer } from "./peers.ts"

type Event = Record<string, unknown>

interface Variant {
  readonly transport: "socket" | "posix-mq" | "bipc-mq"
  readonly handles?: false
  readonly fast?: false
}

const programOf = ({ transport, handles }: Variant) =>
  `session_peer_heap_${transport.replace("-", "_")}${handles === false ? "_no_handles" : ""}`

const executableOf = (side: Side, variant: Variant) => (side === "C++" ? join(cppPeers!, programOf(variant)) : userNode)

/** A server, and the way to start its clients. Later arguments win. */
const startServer = ([serverSide, clientSide]: readonly [Side, Side], variant: Variant, args: Array<string>) =>
  Effect.gen(function* () {
    const app = uniqueName("peer")
    const runDirectory = yield* temporaryFolder
    const common = [`serverApp=${app}`, `runDir=${runDirectory}`]
    const leftovers = () => readdirSync("/dev/shm").filter((name) => name.includes(app))
    yield* Effect.addFinalizer(() =>
      Effect.flatMap(PosixMq.list, (names) =>
        Effect.forEach(
          names.filter((name) => name.includes(app)),
          (name) => MqStream.remove("posix", name),
        ),
      ).pipe(Effect.ignore),
    )
    // C++ never removes its PID file's semaphore.
    yield* Effect.addFinalizer(() => Effect.sync(() => leftovers().forEach((name) => rmSync(`/dev/shm/${name}`))))
    const start = (side: Side, role: string, type: Variant, rest: Array<string>) => {
      const { transport, handles = true, fast = true } = type
      const ours = side === "C++" ? [] : [`transport=${transport}`, `handles=${+handles}`, `fast=${+fast}`]
      return startPeer(side, "session", [role, ...common, ...ours, ...rest], programOf(type))
    }
    const server = yield* start(serverSide, "server", variant, [
      `otherExec=${executableOf(clientSide, variant)}`,
      ...args,
    ])
    assert.deepStrictEqual(yield* server.next, { event: "listening", pid: server.pid })
    const startClient = (rest: Array<string>, type = variant) => start(clientSide, "client", type, rest)
    return {
      app: { name: app, runDirectory },
      server,
      startClient,
      leftovers: () => leftovers().filter((name) => !name.startsWith("sem.")),
    }
  })

/** What `released` counts in C++ depends on how full its socket was. */
const essentials = (events: ReadonlyArray<Event>) =>
  events
    .filter(({ event }) => event !== "done" && event !== "released")
    .map(({ message: _message, pid: _pid, token: _token, p50Us: _p50, p99Us: _p99, ...rest }) => rest)

/** Order holds within a channel and among the session's own events, but not between them. */
const byChannel = (events: ReadonlyArray<Event>) =>
  events.toSorted((a, b) => Number(a.channel ?? -1) - Number(b.channel ?? -1))

const converse = (sides: readonly [Side, Side], variant: Variant, serverArgs: Array<string>, args: Array<string>) =>
  Effect.gen(function* () {
    const { server, startClient, leftovers } = yield* startServer(sides, variant, serverArgs)
    const client = yield* startClient(args)
    const events = yield* Effect.all({ server: server.rest, client: client.rest }, { concurrency: 2 })
    assert.strictEqual(events.client[0].token, events.server[0].token)
    assert.deepStrictEqual(leftovers(), [])
    return { server: byChannel(essentials(events.server)), client: byChannel(essentials(events.client)) }
  })

/** Worked out here, apart from both peers. */
const payload = (channel: number, number: bigint, { text = "", bytes = 0, part = 4000, seed = 0, fd = "" } = {}) => {
  let hash = 2166136261
  for (let index = 0; index < bytes; index++) hash = Math.imul(hash ^ ((seed + index) % 251), 16777619) >>> 0
  const escaped = encodeURIComponent(text)
  return {
    words: `channel=${channel} number=${number} text=${escaped} bytes=${bytes} part=${part} seed=${seed}${fd && ` fd=${fd}`}`,
    as: (event: string) => ({
      event,
      channel,
      number: `${number}`,
      text,
      parts: Math.ceil(bytes / part),
      bytes,
      fnv1a: hash,
      ...(fd && { fd }),
    }),
  }
}

const session = (number = "0", text = "", clientChannels = 1, serverChannels = 0) => ({
  event: "session",
  number,
  text,
  clientChannels,
  serverChannels,
})
const graceful = { category: "ipc/transport", code: 2 }
const exit = { event: "exit" }

const variants: Array<Variant> = [
  { transport: "socket" },
  { transport: "posix-mq" },
  { transport: "bipc-mq" },
  { transport: "posix-mq", handles: false },
]

for (const sides of pairings) {
  const isOurs = !sides.includes("C++")

  describePairing(sides, `${sides[0]} server, ${sides[1]} client`, () => {
    for (const variant of isOurs
      ? [...variants.slice(0, 3), ...variants.map((each) => ({ ...each, fast: false as const }))]
      : variants) {
      const { transport, handles = true, fast = isOurs } = variant
      const title = `${transport}${handles ? "" : " without descriptors"}${fast ? ", fast path" : ""}`

      it.live(`${title}: metadata, channels, descriptors and large messages go both ways`, () =>
        Effect.gen(function* () {
          const file = (text: string) => (handles ? text : "")
          const largest = transport === "socket" ? 65_520 : 8184
          const fromServer = [
            payload(0, -(2n ** 63n), { text: "backwards", fd: file("theirs") }),
            payload(1, 2n ** 53n + 1n, { bytes: 100_000, seed: 7 }),
          ]
          const echoes = [
            payload(2, 1n, { text: "h\u00e9llo \u{1f30d}" }),
            payload(0, 2n, { bytes: 10, part: 4, fd: file("attached") }),
            payload(1, 3n, { bytes: 3 * largest, part: largest, seed: 3 }),
            payload(1, 2n ** 63n - 1n, { bytes: 1_000_000, seed: 4, fd: file("large") }),
          ]
          // On two pipes these alternate, and have to be put back in order.
          const notes = Array.from({ length: 30 }, (_, index) =>
            payload(0, BigInt(index), { bytes: 9000 * (index % 2), fd: index % 3 === 0 ? file(`note${index}`) : "" }),
          )
          const last = payload(0, 6n)
          const commands = (verb: string, all: typeof notes) => all.map(({ words }) => `${verb} ${words}`).join(";")
          // Three channels, since one user's POSIX queues have room for four. Each side waits for the other's.
          const { server, client } = yield* converse(
            sides,
            variant,
            [
              "number=200",
              "text=from%20server",
              `script=wait channels=2; ${commands("echo", fromServer)}; open number=8 text=by%20server; wait`,
            ],
            [
              "number=100",
              "text=from%20client",
              `script=open number=10 text=by%20client; wait channels=3; ${commands("echo", echoes)};` +
                `bench bytes=50000 count=5; bench bytes=50000 count=5 prebuilt=1; release;` +
                `${commands("note", notes)}; echo ${last.words}; end`,
            ],
          )
          const bench = { event: "bench", bytes: 50_000, count: 5 }
          assert.deepStrictEqual(
            client,
            byChannel([
              session("200", "from server"),
              { event: "opened", channel: 1 },
              ...fromServer.map((each) => each.as("request")),
              { event: "channel", channel: 2, number: "8", text: "by server" },
              ...[...echoes, last].map((each) => each.as("response")),
              bench,
              bench,
              exit,
            ]),
          )
          // C++ may report the end of the session first, and then exits without the channels'.
          const closed = server.filter(({ event }) => event === "channelClosed")
          const channels = sides[0] === "C++" ? closed.map(({ channel }) => channel) : [0, 1, 2]
          assert.deepStrictEqual(
            server,
            byChannel([
              session("100", "from client"),
              { event: "channel", channel: 1, number: "10", text: "by client" },
              ...fromServer.map((each) => each.as("response")),
              { event: "opened", channel: 2 },
              ...echoes.map((each) => each.as("request")),
              ...notes.map((each) => each.as("note")),
              last.as("request"),
              ...channels.map((channel) => ({ event: "channelClosed", channel, ...graceful })),
              { event: "sessionClosed", ...graceful },
              exit,
            ]),
          )
        }),
      )
    }

    const socket: Variant = { transport: "socket" }
    /** C++ neither gives nor takes a reason: the client sees the connection end. */
    const refusal = (code: number) => (isOurs ? { category: "ipc/session", code } : { category: "asio.misc", code: 2 })

    it.live("refuses an unknown app and another session type, and goes on to the default script", () =>
      Effect.gen(function* () {
        const { server, startClient } = yield* startServer(sides, socket, ["accepts=3", "channels=2"])
        const attempts = [
          [5, ["clientApp=stranger"], socket],
          [12, [], { transport: "bipc-mq" }],
        ] as const
        for (const [code, args, type] of attempts) {
          const client = yield* startClient([...args], type)
          assert.deepStrictEqual(essentials(yield* client.rest), [{ event: "error", ...refusal(code) }])
          assert.include(yield* server.next, { event: "refused", category: "ipc/session", code })
        }
        const client = yield* startClient([])
        assert.deepStrictEqual(essentials(yield* client.rest), [
          session("0", "", 1, 2),
          payload(2, 1n, { text: "hello" }).as("response"),
          payload(2, 2n, { text: "descriptor", fd: "attached" }).as("response"),
          payload(2, 3n, { bytes: 70_000, seed: 3 }).as("response"),
          { event: "opened", channel: 3 },
          payload(3, 5n, { text: "opened" }).as("response"),
          exit,
        ])
        assert.strictEqual(yield* server.exit, 0)
      }),
    )

    it.live("refuses another executable", () =>
      Effect.gen(function* () {
        const { server, startClient } = yield* startServer(sides, socket, ["otherExec=/bin/true"])
        const client = yield* startClient([])
        assert.deepStrictEqual(essentials(yield* client.rest), [{ event: "error", ...refusal(6) }])
        const refused = { event: "refused", category: "ipc/session", code: 6 }
        assert.deepStrictEqual(essentials(yield* server.rest), [refused, exit])
      }),
    )

    for (const opener of ["client", "server"] as const) {
      it.live(`refuses a channel that the ${opener} opens, in a session with no init channel`, () =>
        Effect.gen(function* () {
          const argsOf = (role: string) => ["channels=0", "passive=0", role === opener ? "script=open" : "script=wait"]
          const events = yield* converse(sides, socket, argsOf("server"), argsOf("client"))
          const rejected = { event: "error", category: "ipc/session", code: 7 }
          assert.deepStrictEqual(events[opener], [session("0", "", 0), rejected])
          const other = events[opener === "client" ? "server" : "client"]
          assert.deepStrictEqual(
            other.map(({ event }) => event),
            ["session", "sessionClosed", "exit"],
          )
        }),
      )
    }

    if (sides[1] === "effect-ipc") {
      it.live("tells of unexpected responses, and is told", () =>
        Effect.gen(function* () {
          const executable = encodeURIComponent(yield* Credentials.invokedAs(process.pid))
          const { app, server } = yield* startServer(sides, socket, [
            `otherExec=${executable}`,
            "quiet=1",
            "script=note; wait",
          ])
          const ours = yield* Session.connect(app, { as: "peerCli", fastPath: false })
          const channel = yield* StructuredChannel.make(yield* ours.channel, Body)
          const reports = Stream.runCollect(Stream.take(channel.unexpectedResponses, 2))
          const collecting = yield* Effect.forkScoped(reports, { startImmediately: true })
          yield* (yield* channel.receive).respond({ _tag: "reply", reply: {} })
          yield* channel.send({ _tag: "request", request: {} })
          const [remote, local] = yield* Fiber.join(collecting)
          assert.deepStrictEqual([remote!._tag === "Remote" && remote!.id, local!._tag], [1, "Local"])
          assert.deepStrictEqual(essentials(yield* Effect.replicateEffect(server.next, 4)).slice(1), [
            { event: "unexpectedResponse", channel: 0 },
            { event: "remoteUnexpectedResponse", channel: 0, id: 2 },
          ])
        }),
      )
    }

    if (isOurs) return
    it.live("keeps a silent session open past the 5 s idle timer, and tells a kill from a close", () =>
      Effect.gen(function* () {
        const { server, startClient } = yield* startServer(sides, socket, [])
        const client = yield* startClient(["script=sleep ms=5500; echo; wait"])
        while ((yield* client.next).event !== "response");
        const [victim, survivor] = sides[0] === "C++" ? [server, client] : [client, server]
        yield* victim.kill()
        const end = (yield* survivor.rest).find(({ event }) => event === "sessionClosed")
        assert.include(["asio.misc", "system"], end.category)
      }),
    )
  })
}
