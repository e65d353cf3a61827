import { assert, describe, it } from "@effect/vitest"
import { Effect } from "effect"
import { MqStream } from "#transport"
import { readdirSync } from "node:fs"
import { uniqueName } from "../support/resources.ts"
import { describePairing, pairings, startPeer } from "./peers.ts"

const kinds = { socket: undefined, "posix-mq": "posix", "bipc-mq": "bipc" } as const

/** Worked out here, apart from both peers. */
const blob = (bytes: number, seed: number, fd?: string) => {
  let hash = 2166136261n
  for (let index = 0; index < bytes; index++) hash = ((hash ^ BigInt((seed + index) % 251)) * 16777619n) % 2n ** 32n
  return { event: "blob", bytes, fnv1a: Number(hash), ...(fd === undefined ? {} : { fd }) }
}
const closed = (received: number, code = 2, category = "ipc/transport") => ({
  event: "closed",
  received,
  category,
  code,
})
const exit = { event: "exit" }

const essentials = (events: ReadonlyArray<Record<string, unknown>>) =>
  events
    .filter(({ event }) => event !== "done" && event !== "connected")
    .map(({ message: _message, p50Us: _p50, p99Us: _p99, perSecond: _rate, ...rest }) => rest)

for (const [transport, kind] of Object.entries(kinds)) {
  for (const [serverSide, clientSide] of pairings) {
    describePairing([serverSide, clientSide], `${transport}: ${serverSide} server, ${clientSide} client`, () => {
      const run = (serverArgs: Array<string>, clientArgs: Array<string>) =>
        Effect.gen(function* () {
          const name = uniqueName("_peer")
          if (kind !== undefined) {
            yield* Effect.addFinalizer(() =>
              Effect.orDie(Effect.forEach(["c2s", "s2c"], (way) => MqStream.remove(kind, `${name}_${way}`))),
            )
          }
          const common = [`transport=${transport}`, `name=${name}`]
          const server = yield* startPeer(serverSide, "core", ["server", ...common, ...serverArgs])
          assert.deepStrictEqual(yield* server.next, { event: "listening", pid: server.pid })
          const client = yield* startPeer(clientSide, "core", ["client", ...common, ...clientArgs])
          const otherPid = kind === undefined ? { otherPid: server.pid } : {}
          assert.deepStrictEqual(yield* client.next, { event: "connected", pid: client.pid, ...otherPid })
          const events = yield* Effect.all({ server: server.rest, client: client.rest }, { concurrency: 2 })
          assert.deepStrictEqual(
            readdirSync("/dev/shm").filter((object) => object.includes(name)),
            [],
          )
          return { server: essentials(events.server), client: essentials(events.client) }
        })

      it.live("runs the default scripts", () =>
        Effect.gen(function* () {
          const files = kind === undefined ? [blob(4, 3, "first"), blob(0, 0, "second")] : []
          const expected = [blob(5, 1), blob(300, 2), ...files, closed(2 + files.length), exit]
          assert.deepStrictEqual(yield* run([], []), { server: expected, client: expected })
        }),
      )

      it.live("echoes the smallest and the largest blob, and a thousand in a row", () =>
        Effect.gen(function* () {
          const most = kind === undefined ? 65_534 : 1001
          const { server, client } = yield* run(
            ["depth=3", "size=1001", "io=async", "script=serve quiet=1; end"],
            [`script=echo bytes=1; echo bytes=${most} seed=9; bench count=1000; end; receive`],
          )
          const bench = { event: "bench", bytes: 64, count: 1000 }
          assert.deepStrictEqual(client, [blob(1, 0), blob(most, 9), bench, closed(1103), exit])
          assert.deepStrictEqual(server, [closed(1103), exit])
        }),
      )

      it.live("delivers a flood whole to a reader that starts late", () =>
        Effect.gen(function* () {
          const { server, client } = yield* run(
            ["size=1000", "script=sleep ms=50; serve reply=0 quiet=1; end"],
            ["script=flood bytes=1000 count=5000"],
          )
          assert.deepStrictEqual(server, [closed(5000), exit])
          assert.deepStrictEqual(client, [closed(0), { event: "flood", bytes: 1000, count: 5000 }, exit])
        }),
      )

      it.live("keeps an idle timer quiet with pings, and times out without them", () =>
        Effect.gen(function* () {
          const { server, client } = yield* run(
            ["size=64", "script=receive; idle ms=500; serve reply=0"],
            ["script=ping ms=20; send; idle ms=900; receive; end"],
          )
          assert.deepStrictEqual(server, [blob(64, 0), closed(1), exit])
          assert.deepStrictEqual(client, [closed(0, 9), exit])
        }),
      )

      if (kind !== undefined) return
      it.live("reports the end of the stream when the other side leaves without closing", () =>
        Effect.gen(function* () {
          const { server } = yield* run(["script=echo fd=a%20b; receive"], ["script=receive; send bytes=2"])
          assert.deepStrictEqual(server, [blob(2, 0), closed(1, 2, "asio.misc"), exit])
        }),
      )
    })
  }
}

describe("peer.js", () => {
  it.live("reads commands from stdin, and ends at `exit` though stdin stays open", () =>
    Effect.gen(function* () {
      const args = ["server", "transport=bipc-mq", `name=${uniqueName("_peer")}`, "script=-"]
      const peer = yield* startPeer("effect-ipc", "core", args)
      yield* peer.next
      yield* peer.write("sleep ms=1")
      assert.deepStrictEqual(yield* peer.next, { event: "done", command: "sleep" })
      yield* peer.write("exit")
      assert.deepStrictEqual([yield* peer.rest, yield* peer.exit], [[exit], 0])
    }),
  )

  it.live("reports a failure as its last line, and exits with 1", () =>
    Effect.gen(function* () {
      const cases = [
        [[`name=${uniqueName()}`], { category: "system", code: 111 }],
        [["transport=pigeon"], { message: "transport must be one of socket, posix-mq, bipc-mq" }],
      ] as const
      for (const [args, members] of cases) {
        const peer = yield* startPeer("effect-ipc", "core", ["client", ...args])
        assert.include((yield* peer.rest).at(-1), { event: "error", ...members })
        assert.strictEqual(yield* peer.exit, 1)
      }
    }),
  )
})
