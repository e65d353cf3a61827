// One job on a queue, in a process or a worker of its own. It prints JSON lines.
import { Effect, type Scope } from "effect"
import { removeQueues } from "../../src/internal/entries/queues.ts"
import { BipcMq, type MessageQueue, MqStream, PosixMq } from "../../src/index.ts"

const [job, kind, name, argument] = process.argv.slice(2) as [string, MessageQueue.Kind, string, string]
const provider = kind === "posix" ? PosixMq : BipcMq
const print = (value: unknown) => Effect.sync(() => console.log(JSON.stringify(value)))
const outcome = <A, E extends Error, R>(effect: Effect.Effect<A, E, R>) =>
  Effect.matchEffect(effect, { onSuccess: () => print("ok"), onFailure: (error) => print(error.message) })

const jobs: Record<string, Effect.Effect<unknown, unknown, Scope.Scope>> = {
  /** Creates one queue for each shape, uses those that it got, and lists them. */
  create: Effect.gen(function* () {
    const queues: Array<MessageQueue.MessageQueue> = []
    for (const [index, shape] of (JSON.parse(argument) as Array<MessageQueue.CreateOptions>).entries()) {
      yield* outcome(Effect.map(provider.create(`${name}${index}`, shape), (queue) => queues.push(queue)))
    }
    for (const queue of queues) yield* Effect.andThen(queue.send(new Uint8Array(queue.messageSize)), queue.receive)
    yield* print(yield* provider.list)
  }),
  /** Leaves a stream's queue behind, and sweeps it. */
  sweep: Effect.gen(function* () {
    yield* MqStream.sender(yield* provider.create(name, { messageSize: 8 }))
    yield* outcome(provider.list)
    yield* removeQueues(kind, (found) => found === name)
    yield* outcome(provider.open(name))
  }),
  stranger: Effect.gen(function* () {
    process.setgid!(65_534)
    process.setuid!(65_534)
    yield* outcome(provider.open(name))
    yield* outcome(provider.remove(name))
    yield* outcome(removeQueues(kind, (found) => found === name))
  }),
  echo: Effect.gen(function* () {
    const [requests, replies] = yield* Effect.all([provider.open(name), provider.open(argument)])
    yield* print("ready")
    yield* Effect.forever(Effect.flatMap(requests.receive, replies.send))
  }),
  sendAndExit: Effect.gen(function* () {
    yield* (yield* provider.open(name)).send(Buffer.from("0"))
    process.exit(0)
  }),
  receiveStream: Effect.gen(function* () {
    const receiver = yield* MqStream.receiver(yield* provider.open(name))
    yield* print("ready")
    yield* receiver.receive
  }),
}

await Effect.runPromise(Effect.scoped(jobs[job]!))
