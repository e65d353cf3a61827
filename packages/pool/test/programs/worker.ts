import { Effect, Layer, Option, Stream } from "effect"
import { RpcServer } from "effect/rpc"
import { appendFileSync, existsSync } from "node:fs"
import { SharedArray } from "../../../session/src/index.ts"
import { IpcPool } from "../../src/index.ts"
import { Jobs, Refused } from "./jobs.ts"

const { JOURNAL = "" } = process.env
const note = (line: string) => Effect.sync(() => appendFileSync(JOURNAL, `${line}\n`))

if (existsSync(`${JOURNAL}.stuck`)) {
  Effect.runSync(note(String(process.pid)))
  for (;;);
}

const handlers = Jobs.toLayer(
  Effect.gen(function* () {
    if (existsSync(`${JOURNAL}.broken`)) {
      yield* note("broken")
      return yield* Effect.fail(new Error("the database is away"))
    }
    if (existsSync(`${JOURNAL}.hung`)) yield* Effect.sleep("1 hour")
    if (existsSync(`${JOURNAL}.frail`)) {
      yield* note("frail")
      setTimeout(() => process.exit(9), 150)
    }
    if (process.env.NOTE_EXIT) yield* Effect.addFinalizer(() => Effect.andThen(Effect.sleep(20), note("finalized")))
    const leaked: Array<Uint8Array> = []
    let loaded: Float64Array = new Float64Array(0)
    return {
      Work: ({ label, millis }) =>
        note(label).pipe(
          Effect.andThen(Effect.sleep(millis)),
          Effect.as(process.pid),
          Effect.onInterrupt(() => note(`${label} interrupted`)),
        ),
      Spin: ({ label }) =>
        Effect.map(note(label), () => {
          for (;;);
        }),
      Crash: ({ how }) =>
        Effect.sync(() => (typeof how === "number" ? process.exit(how) : void process.kill(process.pid, how))),
      Refuse: () => Effect.fail(new Refused({ why: "no" })),
      Die: () => Effect.die(new Error("broken")),
      Count: () => Stream.iterate(0, (count) => count + 1).pipe(Stream.ensuring(note("stream ended"))),
      Trace: () =>
        Effect.map(Effect.orDie(Effect.currentSpan), ({ parent, traceId }) => ({
          traceId,
          parent: Option.getOrThrow(parent).spanId,
        })),
      Environment: ({ name }) => Effect.succeed(process.env[name]),
      Leak: ({ bytes }) => Effect.sync(() => (leaked.push(new Uint8Array(bytes).fill(1)), process.pid)),
      Mirror: ({ bytes }) => Effect.succeed(bytes),
      Fill: ({ length, value }) => Effect.sync(() => SharedArray.make(Float64Array, length).fill(value)),
      Load: ({ table }) => Effect.sync(() => ((loaded = table), process.pid)),
      Sum: () => Effect.sync(() => loaded.reduce((sum, value) => sum + value, 0)),
    }
  }),
)

Effect.runFork(RpcServer.layer(Jobs).pipe(Layer.provide(handlers), Layer.provide(IpcPool.layerWorker), Layer.launch))
