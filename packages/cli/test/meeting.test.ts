// The commands in containers, and with no addon. Every `clean` here is held to an app that the test made up.
import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import * as fs from "node:fs"
import { join } from "node:path"
import { canIsolate, container, NO_ADDON, spareUid, stage } from "../../../test/faults/support.ts"
import { start, startScript, userNode } from "../../../test/support/child.ts"
import { launch } from "../../../test/support/launch.ts"
import { eventually } from "../../../test/support/polling.ts"
import { hasTool } from "../../../test/support/tools.ts"
import type { Check } from "../src/machine/Check.ts"
import type { Entry } from "../src/machine/Entry.ts"
import { bin, lastJson, longTimeout, root } from "./support.ts"

type Place = { readonly name: string; readonly runDirectory: string }

const behind = (wrapper: ReadonlyArray<string>, ...args: Array<string>) =>
  Effect.promise(() => launch("env", [...wrapper, userNode, bin, ...args]).done)

const only = ({ name, runDirectory }: Place) => ["--json", "--app", name, "--run-directory", runDirectory]

const listed = (wrapper: ReadonlyArray<string>, app: Place) =>
  Effect.map(behind(wrapper, "ls", ...only(app)), (result) => [
    ...new Set(lastJson(result).entries.map(({ kind, state }: Entry) => `${state} ${kind}`)),
  ])

const diagnosed = (wrapper: ReadonlyArray<string>, runDirectory: string) =>
  Effect.map(behind(wrapper, "doctor", "--json", "--run-directory", runDirectory), (result) => ({
    status: result.status,
    lines: lastJson(result).checks.map(
      ({ found, name, remedy, status }: Check) => `${status} ${name}: ${found} ${remedy}`,
    ),
  }))

const has = (...patterns: Array<RegExp>) => expect.arrayContaining(patterns.map((it) => expect.stringMatching(it)))

describe.runIf(canIsolate())("from another container", longTimeout, () => {
  it.live("ls and clean tell a live PID 1 from a dead one, and do not disturb it", () =>
    Effect.gen(function* () {
      const { app, server: serve, client: connect, leftovers } = yield* stage("socket/classic")
      const apart = container(["net", "ipc"])
      const server = yield* serve({}, apart)
      yield* connect()
      const before = leftovers()
      expect(yield* listed(apart, app)).toEqual(["alive server", "alive pool", "alive lock"])
      yield* behind(apart, "clean", ...only(app))
      expect([leftovers(), (yield* server.call("seen")).refusals]).toEqual([before, []])

      yield* server.kill()
      yield* eventually(listed(apart, app), (kinds) => expect(kinds).toEqual(["dead server", "dead pool", "dead lock"]))
      fs.mkdirSync(join(app.runDirectory, `${app.name}.effect-ipc.new-abcdef`))
      expect([(yield* behind(apart, "clean", ...only(app))).status, leftovers()]).toEqual([0, []])
    }),
  )

  it.live("doctor names what keeps a client from each server, and needs no /dev/shm or right to write", () =>
    Effect.gen(function* () {
      const uid = spareUid()
      const { app, actor } = yield* stage("ring/heap", { uid })
      const server = yield* actor()
      yield* Effect.andThen(server.call("become", uid, uid), server.call("serve", app))
      fs.writeFileSync(join(app.runDirectory, "cpp.libipc-cns.pid"), "77\n")
      const { runDirectory } = app
      const readOnly = `mount -t tmpfs -o ro none /dev/shm && mount --bind -o ro ${runDirectory} ${runDirectory}`
      expect(yield* diagnosed(container(["net"], readOnly), runDirectory)).toEqual({
        status: 0,
        lines: has(
          /^warning run directory: .*EROFS.*A client only has to see it/,
          new RegExp(`^warning servers: .* is run by user ${uid} .*clients`),
          /^warning servers: server "cpp" has only a PID file.*network namespace/,
          /^warning \/dev\/shm: read-only.*mount/,
        ),
      })
      yield* server.call("close")
    }),
  )
})

it.live("doctor fails on a run directory that is missing, or with no addon is open to others", () =>
  Effect.gen(function* () {
    const { runDirectory } = (yield* stage()).app
    expect(yield* diagnosed([], join(runDirectory, "missing"))).toEqual({
      status: 1,
      lines: has(/^error run dir.*Create it/),
    })
    fs.chmodSync(runDirectory, 0o777)
    expect(yield* diagnosed(NO_ADDON, runDirectory)).toEqual({ status: 1, lines: has(/^error run dir.*chmod go-w/) })
  }),
)

it.live("doctor gives one warning for all the servers that have ended", () =>
  Effect.gen(function* () {
    const { app, actor } = yield* stage()
    for (const name of ["first", "second"]) {
      const server = yield* actor()
      yield* server.call("serve", { ...app, name: `${app.name}${name}` })
      yield* Effect.andThen(server.kill(), server.exit)
    }
    const { lines } = yield* diagnosed([], app.runDirectory)
    expect(lines.filter((line) => line.includes("ended"))).toEqual([expect.stringMatching(/2 servers.*first.*clean/)])
  }),
)

describe("with no addon", longTimeout, () => {
  it.live("ls and clean know a server by its socket file", () =>
    Effect.gen(function* () {
      const { app, server: serve, leftovers } = yield* stage()
      const server = yield* serve({}, NO_ADDON)
      expect([yield* listed([], app), yield* listed(NO_ADDON, app)]).toEqual([["alive server"], ["alive server"]])
      expect((yield* server.call("seen")).refusals).toEqual([])
      yield* Effect.andThen(server.kill(), server.exit)
      expect([(yield* behind(NO_ADDON, "clean", ...only(app))).status, leftovers()]).toEqual([0, []])
    }),
  )

  it.live("call prints its answer and nothing else", () =>
    Effect.gen(function* () {
      const { name, runDirectory } = (yield* stage()).app
      const programs = join(import.meta.dirname, "programs")
      yield* (yield* startScript(new URL("programs/greeter.ts", import.meta.url), [name, runDirectory])).next
      const command = ["--no-addons", "--conditions=effect-ipc-source", join(root, "packages/cli/src/bin.ts"), "call"]
      const request = [join(programs, "protocol.ts"), "Body", '{"_tag": "Greet", "name": "Ada"}']
      const call = yield* start(process.execPath, [
        ...command,
        name,
        ...request,
        "--run-directory",
        runDirectory,
        "--json",
      ])
      expect([yield* call.rest, yield* call.exit]).toMatchObject([[{ text: "Hello, Ada" }], 0])
    }),
  )

  it.live.runIf(hasTool("capnp", "capnproto"))("generate and decode work", () =>
    Effect.gen(function* () {
      const folder = (yield* stage()).app.runDirectory
      const schema = join(folder, "note.capnp")
      fs.writeFileSync(schema, "@0xd1f0a3c5b7e92468;\nstruct Note { text @0 :Text; }\n")
      expect((yield* behind(NO_ADDON, "generate", schema)).status).toBe(0)
      expect(fs.readFileSync(`${schema}.ts`, "utf8")).toContain("export const Note")
      const encoding = ["sh", "-c", `echo '(text = "hi")' | capnp encode ${schema} Note | "$@"`, "sh", ...NO_ADDON]
      expect(lastJson(yield* behind(encoding, "decode", schema, "Note", "--json"))).toEqual({ text: "hi" })
    }),
  )
})
