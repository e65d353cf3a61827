// These cases mostly wait, so they run side by side.
import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { cppPeers, startPeer } from "../interop/peers.ts"
import { eventually } from "../support/polling.ts"
import { failureOf, stage } from "./support.ts"

const BLOCK_MILLIS = 30_000
const all = <A, E, R>(effects: Array<Effect.Effect<A, E, R>>) => Effect.all(effects, { concurrency: "unbounded" })

describe.concurrent("an event loop that is blocked for 30 s", () => {
  const withOurselves = Effect.fnUntraced(function* (setup: string, blocked: "server" | "client") {
    const { app, actor, server: serve, client: connect } = yield* stage(setup)
    const sides = { server: yield* serve(), client: yield* connect() }
    const late = yield* actor()
    const blocking = yield* Effect.forkChild(sides[blocked].call("block", BLOCK_MILLIS))
    yield* Effect.sleep(200)
    yield* late.call("connect", app)
    yield* Fiber.join(blocking)
    for (const client of [sides.client, late]) expect(yield* client.call("echo", 100_000)).toBe(100_000)
    expect(yield* sides.server.call("seen")).toMatchObject({ ends: [], refusals: [] })
  })

  it.live(
    "costs no session and no log-in, on either side",
    () =>
      all(
        ["ring/heap", "bipc-mq/jemalloc"].flatMap((setup) => [
          withOurselves(setup, "server"),
          withOurselves(setup, "client"),
        ]),
      ),
    120_000,
  )

  const withCpp = Effect.fnUntraced(function* (role: "server" | "client") {
    const owner = { uid: process.geteuid!(), gid: process.getegid!() }
    const { app, actor } = yield* stage("socket/heap", owner)
    const ours = yield* actor()
    const names = [`serverApp=${app.name}`, "clientApp=client", `runDir=${app.runDirectory}`]
    const start = (cppRole: string) =>
      startPeer(
        "C++",
        "session",
        [cppRole, ...names, `otherExec=${process.execPath}`, "script=wait"],
        "session_peer_heap_socket",
      )
    if (role === "server") yield* ours.call("serve", app)
    const cpp = yield* start(role === "server" ? "client" : "server")
    if (role === "client") yield* ours.call("connect", app, { waitForServer: true })
    else yield* eventually(ours.call("seen"), ({ peers }) => expect(peers).toHaveLength(1))
    yield* ours.call("block", BLOCK_MILLIS)
    yield* Effect.sleep(1500)
    yield* ours.call("close")
    const closed = (yield* cpp.rest).find(({ event }) => event === "sessionClosed")
    // Our graceful close, and not C++'s idle timeout or ours.
    expect(closed).toMatchObject({ category: "ipc/transport", code: 2 })
    expect((yield* ours.call("seen")).ends).toEqual([])
  })

  it.live.runIf(cppPeers !== undefined)(
    "costs no session with C++, in either role",
    () => all([withCpp("server"), withCpp("client")]),
    120_000,
  )
})

describe.concurrent("a frozen peer", () => {
  it.live("is not given up by a side that was frozen with it", () =>
    Effect.gen(function* () {
      const { server: serve, client: connect } = yield* stage("ring/heap")
      const [server, client] = [yield* serve(), yield* connect()]
      yield* all([server.kill("SIGSTOP"), client.kill("SIGSTOP")])
      yield* Effect.sleep("6 seconds")
      yield* client.kill("SIGCONT")
      yield* Effect.sleep(300)
      yield* server.kill("SIGCONT")
      expect(yield* client.call("echo", 100_000)).toBe(100_000)
      expect((yield* server.call("seen")).ends).toEqual([])
    }),
  )

  it.live.each(["ring/heap", "posix-mq/heap", "socket/jemalloc"])("is given up after idleTimeout, on %s", (setup) =>
    Effect.gen(function* () {
      const { server: serve, client: connect } = yield* stage(setup)
      const [server, client] = [yield* serve(), yield* connect()]
      yield* server.kill("SIGSTOP")
      // Where memory is lent, this send waits for the peer to take a pool.
      const sending = Effect.timeout(client.call("echo", 100_000), "30 seconds")
      expect(yield* failureOf(sending)).toMatch(/SessionHosed|HosedCannotSend|ConnectionLost/)
      expect(yield* client.call("ended")).toBe("ReceiverIdleTimeout")
      yield* server.kill("SIGCONT")
      yield* eventually(server.call("seen"), ({ ends }) => expect(ends).toHaveLength(1))
    }),
  )
})
