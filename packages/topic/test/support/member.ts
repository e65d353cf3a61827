// A publisher or a subscriber in a process of its own. It answers each line of JSON, a command, with a line of JSON.
import { Effect, Exit, Logger, Scope } from "effect"
import { Topic } from "../../src/index.ts"
import { createInterface } from "node:readline"
import { type Message, range, Scan, scan, seen } from "./scans.ts"

const scope = Scope.makeUnsafe()
let publisher: Topic.Publisher<typeof Scan>
let subscriber: Topic.Subscriber<typeof Scan>

const seenAndReleased = (message: Message) => Effect.as(message.release, seen(message))

const commands = {
  become: (uid: number, gid: number) =>
    Effect.sync(() => {
      process.setgroups!([])
      process.setgid!(gid)
      process.setuid!(uid)
    }),
  publisher: (name: string, options: Topic.PublisherOptions) =>
    Effect.map(Topic.publisher(name, Scan, options), (opened) => void (publisher = opened)),
  subscriber: (name: string, options: Topic.SubscriberOptions) =>
    Effect.map(Topic.subscriber(name, Scan, options), (opened) => void (subscriber = opened)),
  publish: (from: number, to: number, size: number) =>
    Effect.forEach(range(from, to), (n) => publisher.publish(scan(n, size)), { discard: true }),
  receive: (count: number) => Effect.replicateEffect(Effect.flatMap(subscriber.receive, seenAndReleased), count),
  subscribers: () => publisher.subscribers,
  latest: () => Effect.flatMap(subscriber.latest, seenAndReleased),
  missed: () => subscriber.missed,
  close: () => Scope.close(scope, Exit.void),
}
export type Commands = typeof commands

for await (const line of createInterface({ input: process.stdin })) {
  const [name, ...args] = JSON.parse(line) as [keyof Commands]
  const command = commands[name] as (...args: Array<unknown>) => Effect.Effect<unknown, unknown, Scope.Scope>
  const run = command(...args).pipe(Scope.provide(scope), Effect.provideService(Logger.LogToStderr, true))
  console.log(JSON.stringify((await Effect.runPromise(run)) ?? null))
}
