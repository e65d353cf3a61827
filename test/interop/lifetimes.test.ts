// This process receives large messages from a C++ peer, and treats their arrays as an ordinary program would.
import { assert, it } from "@effect/vitest"
import { Effect, Exit, Queue, Scope } from "effect"
import { App, Session, SessionServer } from "#session"
import { StructuredChannel } from "#transport"
import { Body, Hello } from "../../interop/src/peer.capnp.ts"
import { freshApp } from "../../packages/session/test/support.ts"
import { describePairing, startPeer } from "./peers.ts"

const SIZE = 1_000_000
const stripe = Uint8Array.from({ length: 251 }, (_, index) => index)
const pattern = Buffer.alloc(SIZE + 251, stripe)
const assertWhole = (array: Uint8Array, seed: number) =>
  assert.strictEqual(Buffer.compare(array, pattern.subarray(seed, seed + SIZE)), 0, `the array of note ${seed} differs`)

/** A session with the peer, in a Scope of its own. The classic pools have C++'s size of 16 MiB. */
const open = Effect.fnUntraced(function* (backing: "classic" | "jemalloc", ours: "server" | "client") {
  const app = yield* freshApp({ backing, metadata: Hello })
  const scope = yield* Scope.fork(yield* Effect.scope)
  const startCpp = (role: string) =>
    startPeer(
      "C++",
      "session",
      [role, `serverApp=${app.name}`, `runDir=${app.runDirectory}`, `otherExec=${process.argv0}`, "script=-"],
      `session_peer_${backing}_socket`,
    )
  const asServer = Effect.gen(function* () {
    const server = yield* SessionServer.make(app, backing === "classic" ? { arenaLimit: 16 * 2 ** 20 } : {})
    return [yield* startCpp("client"), yield* Scope.provide(server.accept, scope)] as const
  })
  const asClient = Effect.gen(function* () {
    const peer = yield* startCpp("server")
    yield* peer.next
    return [peer, yield* Scope.provide(Session.connect(app, { as: App.client({ name: "peerCli" }) }), scope)] as const
  })
  const [peer, session] = yield* ours === "server" ? asServer : asClient
  assert.include(yield* peer.next, { event: "session" })
  const channel = yield* Scope.provide(StructuredChannel.make(yield* session.channel, Body), scope)
  const sendNote = Effect.fnUntraced(function* (seed: number) {
    yield* peer.write(`note bytes=${SIZE} part=0 seed=${seed}`)
    assert.deepStrictEqual(yield* peer.next, { event: "done", command: "note" })
  })
  return { peer, session, channel, sendNote, close: Scope.close(scope, Exit.void) }
})

type Channel = StructuredChannel.StructuredChannel<typeof Body>

const arrayIn = ({ body }: StructuredChannel.Message<typeof Body>) =>
  body._tag === "note" ? body.note.parts.get(0) : assert.fail(`it is a ${body._tag}`)

/** Each yields the way to get the next note's array. None releases anything. */
const ways = {
  receive: (channel: Channel) => Effect.succeed(Effect.map(channel.receive, arrayIn)),
  handle: Effect.fnUntraced(function* (channel: Channel) {
    const arrays = yield* Queue.unbounded<Uint8Array>()
    yield* Effect.forkScoped(channel.handle({ note: (message) => Queue.offer(arrays, arrayIn(message)) }))
    return Queue.take(arrays)
  }),
}

for (const backing of ["classic", "jemalloc"] as const) {
  for (const ours of ["server", "client"] as const) {
    const sides = ours === "server" ? (["effect-ipc", "C++"] as const) : (["C++", "effect-ipc"] as const)
    describePairing(sides, `arrays from C++ under ${backing}, with us as the ${ours}`, () => {
      for (const [way, start] of Object.entries(ways)) {
        it.live.each([1, 3, Infinity])(`${way}: keeping one in %s of 60 MB never starves C++`, (every) =>
          Effect.gen(function* () {
            const { channel, sendNote } = yield* open(backing, ours)
            const next = yield* start(channel)
            const kept = new Map<number, Uint8Array>()
            for (let seed = 1; seed <= 60; seed++) {
              const array = yield* Effect.andThen(sendNote(seed), next)
              assertWhole(array, seed)
              if (seed % every === 0) kept.set(seed, array)
            }
            kept.forEach(assertWhole)
          }),
        )

        it.live.each(["exits", "is killed", "outlives the session"])(`${way}: they stay whole when C++ %s`, (fate) =>
          Effect.gen(function* () {
            const { channel, close, peer, sendNote, session } = yield* open(backing, ours)
            const next = yield* start(channel)
            const arrays = yield* Effect.forEach([0, 1, 2], (seed) => Effect.andThen(sendNote(seed), next))
            if (fate !== "outlives the session") {
              yield* fate === "exits" ? peer.write("exit") : peer.kill()
              yield* session.ended
              arrays.forEach(assertWhole)
            }
            yield* close
            yield* peer.write("exit")
            assert.strictEqual(yield* peer.exit, fate === "is killed" ? "SIGKILL" : 0)
            arrays.forEach(assertWhole)
          }),
        )
      }
    })
  }
}
