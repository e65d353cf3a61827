// Processes of which one or both have no addon. What needs only one process is in packages/session/test/withoutAddon.
import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Session } from "effect-ipc"
import { execFile } from "node:child_process"
import { join } from "node:path"
import { promisify } from "node:util"
import { uniqueName } from "../support/resources.ts"
import { isRoot } from "../support/tools.ts"
import { canIsolate, failureOf, NO_ADDON, spareUid, stage, startProgram } from "./support.ts"

const HIDE = [
  "unshare",
  "--mount",
  "--net",
  "sh",
  "-c",
  'mount -t tmpfs none /proc && mount -t tmpfs -o ro none /dev/shm && exec "$@"',
  "sh",
]

const pairings = [
  ["server", NO_ADDON, []],
  ["client", [], NO_ADDON],
  ["server and client", NO_ADDON, NO_ADDON],
] as const

describe.each(pairings)("with no addon in the %s", (_, ofServer, ofClient) => {
  it.live("a session copies, says why, outlasts a blocked loop, and ends when its peer is killed", () =>
    Effect.gen(function* () {
      const { app, actor } = yield* stage("bipc-mq/classic")
      const [server, client] = [yield* actor([...ofServer]), yield* actor([...ofClient])]
      yield* server.call("serve", app)
      expect((yield* client.call("connect", app)).fastPath).toBe(false)
      expect([yield* client.call("echo", 3_000_000), yield* client.call("openChannel")]).toEqual([3_000_000, 10])
      expect((yield* Effect.flip(client.call("sendFile"))).message).toContain("native addon")
      for (const each of [server, client]) {
        expect((yield* each.call("seen")).logs).toEqual([expect.stringContaining("no native addon")])
      }
      if (ofServer.length !== ofClient.length) {
        yield* (ofServer.length > 0 ? server : client).call("block", 5500)
        expect(yield* client.call("echo", 10)).toBe(10)
      }
      yield* server.kill()
      expect(yield* client.call("ended")).toBe("ConnectionLost")
    }),
  )

  it.live("a name alone is enough, and is one name", () =>
    Effect.gen(function* () {
      const { actor } = yield* stage()
      const [server, client] = [yield* actor([...ofServer]), yield* actor([...ofClient])]
      const app = { name: uniqueName() }
      yield* Effect.acquireRelease(server.call("serve", app), () => Effect.orDie(server.call("close")))
      expect(yield* failureOf(client.call("serve", app))).toBe("ServerAlreadyRunning")
      yield* client.call("connect", app)
      expect(yield* client.call("echo", 10)).toBe(10)
      expect((yield* server.call("seen")).refusals).toEqual([])
    }),
  )
})

describe("a process with no addon", () => {
  it.live("receives all that a peer sent before it closed, though its own writes fail by then", () =>
    Effect.gen(function* () {
      const { app } = yield* stage()
      const program = yield* startProgram("lateReader", [JSON.stringify(app)], NO_ADDON)
      yield* Effect.gen(function* () {
        const channel = yield* (yield* Session.connect(app, { waitForServer: true, fastPath: false })).channel
        yield* program.next
        yield* channel.sendAll([1, 2, 3].map(() => new Uint8Array(50_000)))
      }).pipe(Effect.scoped)
      yield* program.write("closed")
      expect([yield* program.rest, yield* program.exit]).toEqual([[150_000], 0])
    }),
  )

  it.live("is found frozen if idleTimeout is set", () =>
    Effect.gen(function* () {
      const { app, server: serve } = yield* stage()
      const server = yield* serve({}, NO_ADDON)
      const session = yield* Session.connect(app, { idleTimeout: 2500, fastPath: false })
      yield* server.kill("SIGSTOP")
      expect((yield* session.ended)._tag).toBe("ReceiverIdleTimeout")
    }),
  )

  it.live("ends when its work is done though its session is open, and stays alive while it listens", () =>
    Effect.gen(function* () {
      const { app, server: serve } = yield* stage()
      const server = yield* serve()
      const finishing = yield* startProgram(
        "lifetime",
        ["finish", JSON.stringify({ ...app, fastPath: false })],
        NO_ADDON,
      )
      expect(yield* finishing.exit).toBe(0)
      yield* server.call("close")
      const listening = yield* startProgram("lifetime", ["listen", JSON.stringify(app)], NO_ADDON)
      yield* Session.connect(app, { waitForServer: true, fastPath: false })
      yield* Effect.andThen(Effect.sleep(300), listening.kill("SIGTERM"))
      expect(yield* listening.exit).toBe("SIGTERM")
    }),
  )

  it.live.runIf(isRoot())("lets in no other user, not even root", () =>
    Effect.gen(function* () {
      const uid = spareUid()
      const { app, actor } = yield* stage("ring/heap", { uid, permissions: "unrestricted" })
      const [server, stranger] = [yield* actor(NO_ADDON), yield* actor()]
      yield* Effect.all([server.call("become", uid, uid, 0), stranger.call("become", uid + 1, uid)])
      yield* server.call("serve", app)
      expect((yield* Effect.flip(stranger.call("connect", app))).message).toContain("EACCES")
      expect((yield* Effect.flip(Session.connect(app, { fastPath: false })))._tag).toMatch(/InconsistentCreds/)
      expect((yield* server.call("seen")).peers).toEqual([])
    }),
  )

  it.runIf(canIsolate())(
    "passes the conformance suites with /proc, /dev/shm and the network hidden",
    { timeout: 300_000 },
    async () => {
      const root = join(import.meta.dirname, "../..")
      const vitest = [process.execPath, "node_modules/vitest/vitest.mjs", "run", "--project=no-addon", "--maxWorkers=1"]
      const { stdout } = await promisify(execFile)(HIDE[0]!, [...HIDE.slice(1), ...vitest], {
        cwd: root,
        env: { ...process.env, NO_COLOR: "1" },
      })
      expect(stdout).toMatch(/Tests +\d+ passed \(/)
    },
  )
})
