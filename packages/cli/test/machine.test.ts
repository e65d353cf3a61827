// Every `clean` here is held to an app that the test made up.
import { SharedName } from "#core"
import { Arena } from "#shm"
import { BipcMq } from "#transport"
import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { spawnSync } from "node:child_process"
import * as fs from "node:fs"
import { join } from "node:path"
import { fileURLToPath } from "node:url"
import { cppPeers, startPeer } from "../../../test/interop/peers.ts"
import { start, startScript, userNode } from "../../../test/support/child.ts"
import { launch } from "../../../test/support/launch.ts"
import { uniqueName } from "../../../test/support/resources.ts"
import { hasTool, isRoot } from "../../../test/support/tools.ts"
import type { Entry } from "../src/machine/Entry.ts"
import { removeDead } from "../src/machine/removal.ts"
import { survey } from "../src/machine/survey.ts"
import { bin, lastJson, longTimeout, run, scratchFolder, sweepAfter } from "./support.ts"

const folder = scratchFolder()
const owner = new URL("programs/owner.ts", import.meta.url)
const deadPid = () => spawnSync("true").pid

const only = (...apps: Array<string>) => [...apps.flatMap((app) => ["--app", app]), "--run-directory", folder]
const look = (app: string) => Effect.map(survey({ apps: [app], runDirectories: [folder] }), ({ entries }) => entries)
const kinds = (entries: ReadonlyArray<Entry>) => [...new Set(entries.map(({ kind, state }) => `${state} ${kind}`))]
const inShm = (app: string) => fs.readdirSync("/dev/shm").filter((name) => name.includes(app))
const pidFile = (app: string) => join(folder, `${app}.libipc-cns.pid`)

const leavePool = (serverApp: string, pid: number | undefined, suffix: string) => {
  const name = SharedName.conventional({ type: "shm", serverApp, serverNamespace: pid?.toString() }, suffix)
  fs.writeFileSync(join("/dev/shm", name), "pool")
  return join("/dev/shm", name)
}

describe.concurrent("ls and clean", longTimeout, () => {
  it.live("list two servers, and remove all that the killed one left and nothing of the other", () =>
    Effect.gen(function* () {
      const [doomed, spared] = [`${yield* sweepAfter(folder)}-a.b_c`, yield* sweepAfter(folder)]
      const victim = yield* startScript(owner, [doomed, folder, "posix-mq"])
      const survivor = yield* startScript(owner, [spared, folder, "bipc-mq"])
      yield* Effect.all([victim.next, survivor.next])
      const living = yield* look(spared)
      expect(kinds(living)).toEqual(["alive server", "alive pool", "alive bipc-queue", "alive lock"])

      yield* Effect.andThen(victim.kill(), victim.exit)
      const { entries } = lastJson(yield* run(["ls", "--json", ...only(doomed)]))
      expect(kinds(entries)).toEqual(["dead server", "dead pool", "dead posix-queue", "dead lock"])
      const owned = { app: doomed, pid: victim.pid, uid: process.geteuid!() }
      expect(entries[0]).toMatchObject({ ...owned, name: pidFile(doomed) })
      expect(entries[1]).toMatchObject({ ...owned, bytes: fs.statSync(`/dev/shm/${entries[1].name}`).size })

      const rehearsal = yield* run(["clean", "--dry-run", ...only(doomed, spared)])
      expect(rehearsal.stdout).toContain(`Would remove ${entries.length}. Kept ${living.length} `)
      expect(yield* look(doomed)).toEqual(entries)

      const cleaned = yield* run(["clean", "--json", ...only(doomed, spared)])
      expect([cleaned.status, lastJson(cleaned).removed]).toEqual([0, entries])
      expect([yield* look(doomed), inShm(doomed.split("-")[0]!), yield* look(spared)]).toEqual([[], [], living])
    }),
  )

  it.live.skipIf(cppPeers === undefined)("know a C++ server", () =>
    Effect.gen(function* () {
      const app = yield* sweepAfter(folder)
      const args = ["server", `serverApp=${app}`, `runDir=${folder}`]
      const server = yield* startPeer("C++", "session", args, "session_peer_heap_socket")
      yield* server.next
      expect(kinds(yield* look(app))).toEqual(["alive server", "alive lock"])
      yield* Effect.andThen(server.kill(), server.exit)
      yield* removeDead(yield* look(app))
      expect([fs.existsSync(pidFile(app)), inShm(app)]).toEqual([false, []])
    }),
  )

  it.live.skipIf(!isRoot() || !hasTool("unshare", "util-linux"))(
    "see a server in other PID and network namespaces",
    () =>
      Effect.gen(function* () {
        const app = yield* sweepAfter(folder)
        const program = [
          process.execPath,
          "--conditions=effect-ipc-source",
          fileURLToPath(owner),
          app,
          folder,
          "bipc-mq",
        ]
        yield* (yield* start("unshare", ["--net", "--pid", "--kill-child", ...program])).next
        expect(kinds(yield* look(app))).toEqual(["alive server", "alive pool", "alive bipc-queue", "alive lock"])
      }),
  )

  it.live("keep whatever may have a live owner", () =>
    Effect.gen(function* () {
      const app = yield* sweepAfter(folder)
      const kept = [
        leavePool(app, undefined, "ofNoRun"),
        leavePool(app, process.pid, "ofAProcessThatDoesNotListen"),
        leavePool(app, deadPid(), `jem_${process.pid}_1`),
      ]
      const gone = [leavePool(app, deadPid(), `jem_${deadPid()}_2`), leavePool(app, process.pid, "ofAReusedPid")]
      fs.utimesSync(gone[1]!, 1, 1)
      fs.writeFileSync(pidFile(app), "not a pid")
      yield* removeDead(yield* look(app))
      expect([...kept, pidFile(app), ...gone].filter(fs.existsSync)).toEqual([...kept, pidFile(app)])
    }),
  )

  it.live("spare a server that has started since the survey", () =>
    Effect.gen(function* () {
      const app = yield* sweepAfter(folder)
      const first = yield* startScript(owner, [app, folder, "bipc-mq"])
      yield* Effect.all([first.next, first.kill(), first.exit])
      const stale = yield* look(app)
      yield* (yield* startScript(owner, [app, folder, "bipc-mq"])).next
      const living = yield* look(app)
      yield* removeDead(stale)
      expect(yield* look(app)).toEqual(living)
    }),
  )

  it.live("list pools and queues of no app as unknown", () =>
    Effect.gen(function* () {
      const [pool, queue] = [uniqueName(), uniqueName()]
      yield* Arena.createClassic(pool, { size: 65_536 })
      yield* Effect.acquireRelease(BipcMq.create(queue), () => Effect.orDie(BipcMq.remove(queue)))
      const { entries } = yield* survey({ apps: [], runDirectories: [folder] })
      expect(entries.filter(({ name }) => name === pool || name === queue)).toMatchObject([
        { kind: "pool", app: null, bytes: 65_536, state: "unknown" },
        { kind: "bipc-queue", app: null, state: "unknown" },
      ])
    }),
  )

  it.live("print names as text", () =>
    Effect.gen(function* () {
      const app = yield* sweepAfter(folder)
      leavePool(app, deadPid(), "\x1b[2J\n\u009b")
      const { stdout } = yield* run(["ls", ...only(app)])
      expect(stdout).toMatch(/^KIND.*\npool .* 4 B +dead .*_\\u001b\[2J\\u000a\\u009b\n$/)
    }),
  )

  it.live.skipIf(!isRoot() || !hasTool("setpriv", "util-linux"))("say what they may not remove, and fail", () =>
    Effect.gen(function* () {
      const app = yield* sweepAfter(folder)
      const path = leavePool(app, deadPid(), "classic")
      // Another user, who can read this clone wherever it is.
      const other = ["--reuid=65534", "--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]
      const result = yield* Effect.promise(
        () => launch("setpriv", [...other, userNode, bin, "clean", ...only(app)]).done,
      )
      expect(result.stderr).toMatch(/cannot remove ".*_classic": permission denied\n$/)
      expect([result.status, fs.existsSync(path)]).toEqual([1, true])
    }),
  )
})
