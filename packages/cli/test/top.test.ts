import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { execFileSync } from "node:child_process"
import { readdirSync, readFileSync, readlinkSync } from "node:fs"
import { join } from "node:path"
import { fileURLToPath } from "node:url"
import { bundle, childEnvironment } from "../../../test/support/bundle.ts"
import { start, userNode } from "../../../test/support/child.ts"
import { eventually } from "../../../test/support/polling.ts"
import { hasHistory, withReleasedPackage } from "../../../test/support/released.ts"
import { temporaryFolder } from "../../../test/support/resources.ts"
import { hasTool, isRoot } from "../../../test/support/tools.ts"
import type { Report } from "../src/top/report.ts"
import { bin, lastJson, longTimeout, run } from "./support.ts"

const MiB = 2 ** 20
let bundled: Promise<string> | undefined

/** A run directory, and `top` for the processes that are started in it. */
const stage = Effect.map(temporaryFolder, (folder) => {
  const pids: Array<number> = []
  const flags = () => ["--run-directory", folder, "--interval=0.2", ...pids.map((pid) => `--pid=${pid}`)]
  const report = Effect.suspend(() => run(["top", "--count=1", "--json", ...flags()])).pipe(
    Effect.map((result): Report => lastJson(result)),
  )
  return {
    folder,
    pids,
    flags,
    start: Effect.fnUntraced(function* (role: string, options = {}, env = {}) {
      const source = fileURLToPath(new URL("programs/stuck.ts", import.meta.url))
      const args = [yield* Effect.promise(() => (bundled ??= bundle(source))), role, folder, JSON.stringify(options)]
      const child = yield* start(process.execPath, args, { env: { ...childEnvironment, ...env } })
      pids.push(child.pid)
      yield* child.next
      return child
    }),
    shows: (check: (report: Report) => void) => eventually(report, check),
    text: Effect.suspend(() => run(["top", "--count=1", ...flags()])).pipe(Effect.map(({ stdout }) => stdout)),
  }
})

const pipeline = Effect.fnUntraced(function* (options = {}) {
  const top = yield* stage
  const [store, middle] = yield* Effect.all([top.start("store"), top.start("middle", options)], { concurrency: 2 })
  return { top, store, middle, source: yield* top.start("source", options) }
})

const stepsOf = ({ chains }: Report) => chains.map((chain) => chain.map((step) => `${step.program} ${step.activity}`))

describe.concurrent("top", longTimeout, () => {
  it.live("reads a source, a topic, a middle process and a hung handler as one chain", () =>
    Effect.gen(function* () {
      const { middle, source, store, top } = yield* pipeline({ stallWarning: 300 })
      const report = yield* top.shows((now) =>
        expect(now.chains).toMatchObject([
          [
            { pid: source.pid, activity: "publish", name: "scans", full: "capacityBytes" },
            { pid: middle.pid, activity: "call", name: "Save" },
            { pid: store.pid, activity: "handler", name: "Save" },
          ],
        ]),
      )
      // Three messages of just over 1 MiB fit in 4 MiB, and the fourth is in the middle process's hands.
      const lagging = { pid: middle.pid, capacity: 4096, capacityBytes: 4 * MiB, lag: 3, full: "capacityBytes" }
      expect(report.topics).toMatchObject([{ name: "scans", publishers: [{ published: 4, subscribers: [lagging] }] }])
      expect(report.topics[0]!.publishers[0]!.subscribers[0]!.lagBytes! / MiB).toBeCloseTo(3, 2)
      expect(report.topics[0]!.subscribers[0]!.bytesBorrowed! / MiB).toBeCloseTo(4, 1)
      expect(report.calls).toContainEqual(
        expect.objectContaining({ pid: store.pid, peer: middle.pid, side: "server", tag: "Save", inFlight: 1 }),
      )
      expect((yield* source.next).warning).toContain(`0.3 s for process ${middle.pid}: its capacityBytes is full`)

      yield* Effect.all([store.kill("SIGSTOP"), source.kill("SIGSTOP")])
      const where = ["--run-directory", top.folder]
      const [ls, stats] = yield* Effect.all(
        [
          run(["ls", "--app=store", ...where]),
          run(["topic", "stats", "scans", "--count=1", "--interval=0.1", ...where]),
          eventually(top.text, (now) => expect(now).toContain(`└ store[${store.pid}] is stopped`)),
        ],
        { concurrency: 3 },
      )
      expect(ls.stdout).toMatch(/server +store .* stopped /)
      expect(stats.stdout).toContain(`publisher ${source.pid}: stopped; `)
      expect(stats.stdout).toMatch(/capacity 4,096 \(4.00 MiB\) +lag 3 \(3.00 MiB\) +capacityBytes full/)
      yield* source.kill()
      expect(yield* source.rest).toEqual([])
    }),
  )

  it.live("shows a pool's queue, and the worker whose job has blocked its event loop", () =>
    Effect.gen(function* () {
      const top = yield* stage
      const { pid } = yield* top.start("pool")
      const report = yield* top.shows((now) =>
        expect(stepsOf(now)).toEqual([["pool call", "worker handler", "worker blocked"]]),
      )
      const [, , worker] = report.chains[0]!
      expect(worker!.millis).toBeGreaterThan(1000)
      expect(report.pools).toMatchObject([
        { pid, name: "savers", workers: 1, busy: 1, queued: 2, workerPids: [worker!.pid] },
      ])
      expect(report.calls.filter(({ inFlight }) => inFlight > 0)).toEqual(
        expect.arrayContaining([
          expect.objectContaining({ side: "queued", tag: "Save", inFlight: 2 }),
          expect.objectContaining({ side: "client", tag: "Spin", inFlight: 1 }),
        ]),
      )
    }),
  )

  for (const [fastPath, full] of [
    [true, "ring"],
    [false, "pipe"],
  ] as const) {
    it.live(`counts what waits in a full ${full}, at both ends, and warns once`, () =>
      Effect.gen(function* () {
        const top = yield* stage
        const deaf = yield* top.start("deaf")
        const flood = yield* top.start("flood", { fastPath, stallWarning: 200 })
        const { chains, channels } = yield* top.shows((now) =>
          expect(stepsOf(now)).toEqual([["flood send", "deaf notReading"]]),
        )
        expect(chains[0]![0]!.full).toBe(full)
        const [sender, receiver] = [flood, deaf].map((end) => channels.find(({ pid }) => pid === end.pid)!)
        const { messages } = sender!.out
        expect(messages).toBeGreaterThan(10)
        expect(sender!.out.waiting).toEqual({ messages, bytes: 1000 * messages })
        expect(receiver!.in).toMatchObject({ messages: 0, waiting: sender!.out.waiting })
        expect((yield* flood.next).warning).toContain(`for process ${deaf.pid}: the ${full} to it is full`)
        yield* flood.kill()
        expect(yield* flood.rest).toEqual([])
      }),
    )
  }

  it.live("lists a process whose counters are off as far as its peer sees it", () =>
    Effect.gen(function* () {
      const top = yield* stage
      const deaf = yield* top.start("deaf", {}, { EFFECT_IPC_COUNTERS: "0" })
      const asker = yield* top.start("asker")
      const report = yield* top.shows((now) => expect(stepsOf(now)).toEqual([["asker request", "deaf hidden"]]))
      expect(readFileSync(`/proc/${deaf.pid}/maps`, "utf8")).not.toContain("counters")
      expect(report.processes.find(({ pid }) => pid === deaf.pid)).toMatchObject({
        hasCounters: false,
        serves: ["store"],
      })
      expect(report.sessions).toMatchObject([{ pid: asker.pid, peer: deaf.pid, role: "client", server: "store" }])
      expect(report.sessions[0]!.bytesLent).toBeGreaterThanOrEqual(MiB)
    }),
  )

  it.live.skipIf(!hasHistory())("lists the members of release 0.2, and what waits for them", () =>
    Effect.gen(function* () {
      const top = yield* stage
      const source = new URL("../../../test/released/topicMember.mjs", import.meta.url)
      const old = yield* start(process.execPath, [yield* Effect.promise(() => withReleasedPackage(source, "5390a6a"))])
      top.pids.push(old.pid)
      for (const [role, name] of [
        ["publisher", "old"],
        ["subscriber", "scans"],
      ]) {
        yield* old.write(JSON.stringify([role, name, { runDirectory: top.folder, capacity: 2 }]))
        yield* old.next
      }
      yield* top.start("source")
      const { processes, topics } = yield* top.shows((now) =>
        expect(stepsOf(now)).toEqual([["source publish", "topicMember.mjs hidden"]]),
      )
      expect(processes).toContainEqual(expect.objectContaining({ pid: old.pid, hasCounters: false }))
      expect(topics).toMatchObject([
        { name: "old", publishers: [{ pid: old.pid, published: null }] },
        { name: "scans", publishers: [{ subscribers: [{ pid: old.pid, lag: 2, full: "capacity" }] }] },
      ])
      const stats = yield* run(["topic", "stats", "old", "--count=1", "--interval=0.1", "--run-directory", top.folder])
      expect(stats.stdout).toContain(`publisher ${old.pid}: `)
    }),
  )

  it.live("shows who holds a semaphore and who waits", () =>
    Effect.gen(function* () {
      const top = yield* stage
      const holder = yield* top.start("locker")
      yield* holder.next
      const waiter = yield* top.start("locker")
      yield* top.shows(({ chains }) =>
        expect(chains).toMatchObject([
          [
            { pid: waiter.pid, activity: "permit", name: "lock" },
            { pid: holder.pid, activity: "holding" },
          ],
        ]),
      )
    }),
  )

  it.live("keeps a name as text", () =>
    Effect.gen(function* () {
      const top = yield* stage
      const name = "deaf\x1b[2J\n\u202e"
      yield* top.start(`deaf:${name}`)
      const text = yield* top.text
      expect(text).toContain("deaf\\u001b[2J\\u000a\\u202e")
      expect(text).not.toContain("\x1b")
    }),
  )

  it.live.skipIf(!isRoot())("gives another user nothing", () =>
    Effect.gen(function* () {
      const top = yield* stage
      const { pid } = yield* top.start("store")
      const links = readdirSync(`/proc/${pid}/fd`).map((fd) => `/proc/${pid}/fd/${fd}`)
      const counters = links.find((link) => readlinkSync(link).includes("effect-ipc-counters"))!
      const head = (uid: number) => () => execFileSync("head", ["-c8", counters], { uid, gid: uid, stdio: "pipe" })
      expect(head(0)().readDoubleLE()).toBe(1)
      expect(head(65534)).toThrow(/Permission denied/)
    }),
  )

  it.live.skipIf(!hasTool("tmux", "tmux"))(
    "fits 80 columns, follows a resize, scrolls, and restores the terminal",
    () =>
      Effect.gen(function* () {
        const { middle, source, store, top } = yield* pipeline()
        const socket = join(top.folder, "tmux")
        const tmux = (...args: Array<string>) =>
          execFileSync("tmux", ["-u", "-f", "/dev/null", "-S", socket, ...args], { encoding: "utf8" })
        const script = 'echo before; "$@"; echo "status $?"; exec cat'
        yield* Effect.acquireRelease(
          Effect.sync(() =>
            tmux("new-session", "-d", "-x80", "-y30", "sh", "-c", script, "sh", userNode, bin, "top", ...top.flags()),
          ),
          () => Effect.sync(() => tmux("kill-server")),
        )
        const screen = Effect.sync(() =>
          tmux("capture-pane", "-p")
            .trimEnd()
            .replace(/\d+ s\b/g, "N s")
            .split("\n"),
        )

        const wide = yield* eventually(screen, (lines) => {
          expect(lines.slice(0, 5)).toEqual([
            "WHO WAITS FOR WHOM",
            `source[${source.pid}] has waited N s to publish to "scans" (capacityBytes full)`,
            `└ middle[${middle.pid}] has waited N s for the RPC "Save"`,
            `  └ store[${store.pid}] has been in the handler of "Save" for N s`,
            "",
          ])
          expect(lines.at(-1)).toMatch(/store #1$/)
        })
        expect(wide.join("\n")).not.toContain("…")

        tmux("resize-window", "-x40", "-y12")
        yield* eventually(screen, (lines) => {
          expect(lines[0]).toBe("WHO WAITS FOR WHOM")
          expect(lines.join(" ").replace(/ +/g, " ")).toContain(wide.slice(1, 4).join(" ").replace(/ +/g, " "))
          expect(lines[11]).toMatch(/^Lines 1-11 of \d+/)
        })
        tmux("send-keys", "PageDown", "PageDown", "PageDown")
        yield* eventually(screen, (lines) => {
          expect(lines[11]).toMatch(/^Lines \d+-(\d+) of \1/)
          expect(lines[10]).toMatch(/^.{39}…$/u)
        })

        tmux("resize-window", "-x80", "-y30")
        yield* eventually(screen, (lines) => expect([lines.length, lines[1]]).toEqual([wide.length, wide[1]]))
        tmux("send-keys", "q")
        yield* eventually(screen, (lines) => expect(lines).toEqual(["before", "status 0"]))
      }),
  )
})
