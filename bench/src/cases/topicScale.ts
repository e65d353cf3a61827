// Thousands of topics, and thousands of publishers. The baseline is the same work at a small scale, or a budget.
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Schema from "effect/Schema"
import * as Scope from "effect/Scope"
import { Capnp, Topic } from "effect-ipc"
import { once } from "node:events"
import { mkdtempSync, readdirSync, rmSync } from "node:fs"
import { setFlagsFromString } from "node:v8"
import { runInNewContext } from "node:vm"
import { type Case, check, cpuMicros, median, medianMicros, type Peer, shared, startPeer } from "../harness.ts"

const Reading = Capnp.fromSchema(Schema.Struct({ n: Capnp.Int32 }))
const IDLE_MILLIS = 10_000
const EARLIER_PUBLISHERS = 10_000

/** Beside the default run directory, so that it is on the same file system. */
const newRunDirectory = Effect.acquireRelease(
  Effect.sync(() => mkdtempSync("/dev/shm/effect-ipc-bench-")),
  (folder) => Effect.sync(() => rmSync(folder, { recursive: true, force: true })),
)

/** A publisher and a subscriber that have passed one message. */
const openTopic = Effect.fnUntraced(function* (name: string, runDirectory: string) {
  const out = yield* Topic.publisher(name, Reading, { runDirectory })
  const readings = yield* Topic.subscriber(name, Reading, { runDirectory })
  yield* out.publish({ n: name.length })
  check((yield* readings.receive).body.n === name.length, "reading")
  return readings
})

/** Each subscriber waits for its next message. */
const openTopics = Effect.fnUntraced(function* (count: number, runDirectory: string) {
  for (let n = 0; n < count; n++)
    yield* Effect.forkScoped((yield* openTopic(`room/${process.pid}/${n}`, runDirectory)).receive)
})

/** Answers each message from the parent with a number. */
const answering = (ready: Effect.Effect<void>, answer: (order: unknown) => Effect.Effect<number, unknown>) =>
  Effect.gen(function* () {
    for (let reply = ready; ;) {
      const order = once(process, "message")
      yield* reply
      const figure = yield* answer((yield* Effect.promise(() => order))[0])
      reply = Effect.sync(() => void process.send!(figure))
    }
  })

const startAnswering = Effect.fnUntraced(function* (peer: string, ...args: Array<string>) {
  const child = yield* startPeer(import.meta.url, peer, ...args)
  const ask = (order: string): Effect.Effect<number> =>
    Effect.promise(async () => {
      child.send(order)
      return (await once(child, "message"))[0] as number
    })
  return { ask, pid: child.pid! }
})

/** Holds many topics, and on request times the opening or the closing of one more. */
export const manyTopics: Peer = Effect.fnUntraced(function* (ready, count = "", runDirectory = "") {
  let opened = 0
  const timeOne = Effect.gen(function* () {
    const scope = Scope.makeUnsafe()
    const start = performance.now()
    yield* Scope.provide(openTopic(`extra/${opened++}`, runDirectory), scope)
    const middle = performance.now()
    yield* Scope.close(scope, Exit.void)
    return { open: middle - start, close: performance.now() - middle }
  })
  // As warm as a process that has opened thousands.
  yield* Effect.replicateEffect(timeOne, Math.max(0, 2000 - Number(count)))
  yield* openTopics(Number(count), runDirectory)
  yield* answering(ready, (order) =>
    Effect.map(Effect.replicateEffect(timeOne, 20), (times) =>
      median(Float64Array.from(times, (each) => each[order as "open" | "close"] * 1000)),
    ),
  )
})

/** Gives the first of the processes that share them. */
const startTopics = Effect.fnUntraced(function* (count: number, processes: number) {
  const start = startAnswering("manyTopics", String(count / processes), yield* newRunDirectory)
  return (yield* Effect.replicateEffect(start, processes))[0]!
})

/** The whole process, all threads. V8 compacts its heap twice in the first half minute of idleness, which is left out. */
const idle: Case["prepare"] = Effect.gen(function* () {
  const { pid } = yield* startTopics(1000, 1)
  yield* Effect.sleep("35 seconds")
  const ours = Effect.suspend(() => {
    const before = cpuMicros(pid)
    return Effect.map(Effect.sleep(IDLE_MILLIS), () => (cpuMicros(pid) - before) / (IDLE_MILLIS * 10))
  })
  return { ours, baseline: Effect.succeed(0.5) }
})

/** A topic takes four descriptors, so all 5,000 in one process would pass a common limit. */
const manyAndFew = shared(Effect.all([startTopics(5000, 2), startTopics(100, 1)], { concurrency: 2 }))

const among = (order: "open" | "close"): Case["prepare"] =>
  Effect.map(manyAndFew, ([many, few]) => ({ ours: many.ask(order), baseline: few.ask(order) }))

/** Takes every message, and on request gives the KiB of its heap and buffers once publishers have ended. */
export const churned: Peer = Effect.fnUntraced(function* (ready, runDirectory = "") {
  setFlagsFromString("--expose-gc")
  const collect = runInNewContext("gc") as () => void
  const readings = yield* Topic.subscriber("readings", Reading, { runDirectory })
  const takeOne = Effect.map(readings.receive, ({ body, missed }) => check(body.n === 1 && missed === 0, "reading"))
  const liveKiB = Effect.map(Effect.sleep(500), () => {
    // V8 frees dead buffers on another thread, and waits for that only when it next collects.
    collect()
    collect()
    const { arrayBuffers, heapUsed } = process.memoryUsage()
    return (heapUsed + arrayBuffers) / 1024
  })
  yield* Effect.raceFirst(
    Effect.forever(takeOne),
    answering(ready, () => liveKiB),
  )
})

const startChurned = Effect.gen(function* () {
  const runDirectory = yield* newRunDirectory
  const { ask, pid } = yield* startAnswering("churned", runDirectory)
  const opening = Topic.publisher("readings", Reading, { runDirectory })
  const cycle = Effect.scoped(Effect.flatMap(opening, (out) => out.publish({ n: 1 })))
  const usage = Effect.map(ask("memory"), (kiB) => ({ kiB, descriptors: readdirSync(`/proc/${pid}/fd`).length }))
  return { cycle, usage }
})

/** The baseline's subscriber has had enough publishers to be as warm, and the rounds add as many to each. */
const oldAndYoung = shared(
  Effect.gen(function* () {
    const [old, young] = yield* Effect.all([startChurned, startChurned], { concurrency: 2 })
    yield* Effect.replicateEffect(young.cycle, 1000, { discard: true })
    yield* Effect.replicateEffect(old.cycle, EARLIER_PUBLISHERS, { discard: true })
    return { old, young }
  }),
)

const churn: Case["prepare"] = Effect.map(oldAndYoung, ({ old, young }) => ({
  ours: medianMicros(20, () => old.cycle),
  baseline: medianMicros(20, () => young.cycle),
}))

const churnUsage = (what: "kiB" | "descriptors"): Case["prepare"] =>
  Effect.map(oldAndYoung, ({ old, young }) => ({
    ours: Effect.map(old.usage, (usage) => usage[what]),
    baseline: Effect.map(young.usage, (usage) => usage[what]),
  }))

const [slow, target] = [true, 1.3]

export const scaleCases: ReadonlyArray<Case> = [
  { name: "topics-idle", unit: "% of a core", target: 1, slow, rounds: 1, prepare: idle },
  { name: "topics-open", unit: "us", group: "topics", target, slow, prepare: among("open") },
  { name: "topics-close", unit: "us", group: "topics", target, slow, prepare: among("close") },
  { name: "topic-publisher-churn", unit: "us", group: "churn", target, slow, prepare: churn },
  { name: "topic-churn-memory", unit: "KiB", group: "churn", target: 1.1, slow, rounds: 1, prepare: churnUsage("kiB") },
  {
    name: "topic-churn-fds",
    unit: "descriptors",
    group: "churn",
    target: 1,
    slow,
    rounds: 1,
    prepare: churnUsage("descriptors"),
  },
]
