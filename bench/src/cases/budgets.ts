// What a session may cost. The baseline of most of these is the budget itself.
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import type * as Scope from "effect/Scope"
import { Session } from "effect-ipc"
import type { ChildProcess } from "node:child_process"
import { once } from "node:events"
import { readdirSync, readFileSync } from "node:fs"
import { type Case, median, type Peer, type Round, startPeer, timeEach, uniqueName } from "../harness.ts"
import { echoesOver } from "./echo.ts"
import * as OneWay from "./oneWay.ts"

const echoServer = Effect.suspend(() => {
  const name = uniqueName()
  const module = new URL("./echo.js", import.meta.url).href
  return Effect.map(startPeer(module, "server", "session", name), ({ pid }) => ({ name, pids: [process.pid, pid!] }))
})

const openAndEcho = Effect.fnUntraced(function* (name: string, count: number) {
  const echoes = echoesOver(yield* (yield* Session.connect(name)).channel)
  yield* echoes(count)
  return echoes
})

const cpuNanos = (pid: number): number =>
  readdirSync(`/proc/${pid}/task`).reduce(
    (sum, task) => sum + parseInt(readFileSync(`/proc/${pid}/task/${task}/schedstat`, "utf8")),
    0,
  )

const residentKiB = (pid: number): number =>
  Number(/^Rss:\s+(\d+)/m.exec(readFileSync(`/proc/${pid}/smaps_rollup`, "utf8"))![1])

/** How much `read` grows while `during` runs, in the process where it grows most. */
const growth = <E, R>(
  pids: ReadonlyArray<number>,
  read: (pid: number) => number,
  during: Effect.Effect<unknown, E, R>,
): Effect.Effect<number, E, R> =>
  Effect.suspend(() => {
    const before = pids.map(read)
    return Effect.map(during, () => Math.max(...pids.map((pid, index) => read(pid) - before[index]!)))
  })

const IDLE_MILLIS = 10_000

/** The whole process, all threads. V8 tidies its heap in the first seconds of idleness, so those are left out. */
const idleCpu: Case["prepare"] = Effect.gen(function* () {
  const { name, pids } = yield* echoServer
  yield* openAndEcho(name, 10)
  yield* Effect.sleep("12 seconds")
  const ours = Effect.map(
    growth(pids, cpuNanos, Effect.sleep(IDLE_MILLIS)),
    (nanos) => (100 * nanos) / (IDLE_MILLIS * 1e6),
  )
  return { ours, baseline: Effect.succeed(0.1) }
})

/** Of sessions that have each carried enough to go round the part of a ring that stays warm. */
const idleMemory: Case["prepare"] = Effect.gen(function* () {
  const { name, pids } = yield* echoServer
  const open = (count: number): Effect.Effect<unknown, unknown, Scope.Scope> =>
    Effect.replicateEffect(openAndEcho(name, 500), count)
  // The first ones also make V8 grow its young generation, once for the process.
  yield* open(500)
  const each = (yield* growth(pids, residentKiB, open(500))) / 500
  return { ours: Effect.succeed(each), baseline: Effect.succeed(256) }
})

const sessionOpen: Case["prepare"] = Effect.map(echoServer, ({ name }) => ({
  ours: Effect.replicateEffect(
    // The pause lets the server finish closing the last one.
    Effect.delay(Effect.scoped(timeEach(1, () => Session.connect(name))), 1),
    40,
  ).pipe(Effect.map((samples) => median(Float64Array.from(samples, ([micros]) => micros!)))),
  baseline: Effect.succeed(2000),
}))

const CLIENTS = 64
const BUSY_MILLIS = 2000

/** Echoes for as long as each message from the parent says, and answers with the count. */
export const busyClient: Peer = Effect.fnUntraced(function* (ready, name = "") {
  const echoes = yield* openAndEcho(name, 20_000)
  yield* ready
  for (;;) {
    const [end] = (yield* Effect.promise(() => once(process, "message"))) as [number]
    let count = 0
    for (; Date.now() < end; count += 50) yield* echoes(50)
    process.send!(count)
  }
})

const countsOf = (clients: ReadonlyArray<ChildProcess>): Effect.Effect<Array<number>> =>
  Effect.promise(() => {
    const end = Date.now() + BUSY_MILLIS
    return Promise.all(clients.map(async (client) => (client.send(end), (await once(client, "message"))[0] as number)))
  })

const sum = (counts: ReadonlyArray<number>): number => counts.reduce((total, count) => total + count, 0)

const busyClients = Effect.flatMap(echoServer, ({ name }) =>
  Effect.replicateEffect(startPeer(import.meta.url, "busyClient", name), CLIENTS),
)

/** The server's time for each echo with 64 client processes, against one. */
const manyClients: Case["prepare"] = Effect.map(busyClients, (clients) => {
  const nanosEach = (busy: ReadonlyArray<ChildProcess>): Round =>
    Effect.map(countsOf(busy), (counts) => (BUSY_MILLIS * 1e6) / sum(counts))
  return { ours: nanosEach(clients), baseline: nanosEach(clients.slice(0, 1)) }
})

/** The same with 64 sessions from one client process, which leaves the server a core of its own. */
const manySessions: Case["prepare"] = Effect.gen(function* () {
  const { name } = yield* echoServer
  const all = yield* Effect.replicateEffect(openAndEcho(name, 100), CLIENTS)
  const nanosEach = (busy: typeof all, count: number): Round =>
    Effect.map(
      timeEach(1, () => Effect.forEach(busy, (echoes) => echoes(count / busy.length), { concurrency: "unbounded" })),
      ([micros]) => (micros! * 1000) / count,
    )
  return { ours: nanosEach(all, 32_000), baseline: nanosEach(all.slice(0, 1), 32_000) }
})

/** The time for each echo of the client that got fewest, against that of an even share. */
const slowestClient: Case["prepare"] = Effect.map(Effect.flatMap(busyClients, countsOf), (counts) => ({
  ours: Effect.succeed((BUSY_MILLIS * 1000) / Math.min(...counts)),
  baseline: Effect.succeed((BUSY_MILLIS * 1000 * CLIENTS) / sum(counts)),
}))

/** The latest of all 1 ms timers while this process floods one server, and then while it echoes with another. */
const timerLateness: Case["prepare"] = Effect.gen(function* () {
  const channel = yield* OneWay.connect
  const echoes = yield* openAndEcho((yield* echoServer).name, 1000)
  const latest = Effect.map(
    timeEach(250, () => Effect.sleep(1)),
    (samples) => Math.max(...samples) / 1000 - 1,
  )
  const during = (load: Effect.Effect<unknown, unknown>): Round =>
    Effect.gen(function* () {
      let isOver = false
      const fiber = yield* Effect.forkChild(
        Effect.whileLoop({ while: () => !isOver, body: () => load, step: () => {} }),
      )
      const lateness = yield* latest
      isOver = true
      return yield* Effect.as(Fiber.join(fiber), lateness)
    })
  return {
    ours: Effect.zipWith(during(OneWay.flood(channel, 4096 * 256)), during(echoes(100_000)), Math.max),
    baseline: Effect.succeed(5),
  }
})

export const cases: ReadonlyArray<Case> = [
  { name: "session-open", unit: "us", target: 1, slow: true, prepare: sessionOpen },
  { name: "idle-cpu", unit: "% of a core", target: 1, slow: true, rounds: 1, prepare: idleCpu },
  { name: "idle-memory", unit: "KiB", target: 1, slow: true, rounds: 1, prepare: idleMemory },
  { name: "timer-lateness", unit: "ms", target: 1, slow: true, rounds: 5, prepare: timerLateness },
  { name: "64-sessions", unit: "ns", target: 1, slow: true, prepare: manySessions },
  { name: "64-clients", unit: "ns", target: 1, slow: true, rounds: 3, prepare: manyClients },
  { name: "slowest-of-64", unit: "us", slow: true, rounds: 1, prepare: slowestClient },
]
