// An interruption at any step of an operation that takes something has taken nothing.
import { describe, expect, it } from "@effect/vitest"
import { Cause, Channel, Effect, Fiber, References, Scheduler, type Scope, Stream } from "effect"
import { NativeHandle, Ring, SocketStream } from "effect-ipc"
import { kinds, providers, queueName } from "../../packages/transport/test/support/queues.ts"
import { pair, serve } from "../faults/inProcess.ts"
import { stallingAt } from "../faults/stalling.ts"
import { allSetups } from "../faults/support.ts"
import { uniqueName } from "../support/resources.ts"
import { fieldsOf, fitting, KiB, note, open } from "./support.ts"

type Step<A = unknown> = Effect.Effect<A, unknown, Scope.Scope>
/** `give` makes one more thing for `take`. */
type Scene = Step<{ readonly give: Step; readonly take: Step }>

/** Interrupts `take` at each of its steps in turn, with the thing given beforehand and while it waits. */
const takesNothing = Effect.fnUntraced(function* (scene: Scene) {
  const { give, take } = yield* scene
  const play = Effect.fnUntraced(function* (step: number, isGivenFirst: boolean) {
    const { goOn, hasStalled, scheduler } = stallingAt(step)
    let isTaken = false
    const counted = Effect.uninterruptibleMask((restore) => Effect.map(restore(take), () => (isTaken = true)))
    if (isGivenFirst) yield* Effect.andThen(give, Effect.sleep(1))
    const taking = yield* Effect.forkScoped(Effect.provideService(counted, Scheduler.Scheduler, scheduler), {
      startImmediately: true,
    })
    if (!isGivenFirst) yield* give
    while (!hasStalled() && taking.pollUnsafe() === undefined) yield* Effect.sleep(1)
    const stalled = hasStalled()
    taking.interruptUnsafe()
    goOn()
    yield* Fiber.await(taking)
    if (!isTaken) expect((yield* Effect.timeoutOption(take, 10_000))._tag, `lost at step ${step}`).toBe("Some")
    return stalled
  })
  for (const isGivenFirst of [true, false]) {
    let step = 1
    while (yield* play(step, isGivenFirst)) step++
    expect(step).toBeGreaterThan(3)
  }
})

const blob = Uint8Array.of(1)

const channelScenes = (setup: string): Record<string, Scene> => {
  const pipes = Effect.flatMap(pair(setup), ({ ours, theirs }) => Effect.all([ours.channel, theirs.channel]))
  const large = note(1, fitting(setup, 100 * KiB))
  return {
    receive: Effect.map(pipes, ([a, b]) => ({ give: a.send(blob), take: b.receive })),
    receiveInto: Effect.map(pipes, ([a, b]) => ({ give: a.send(blob), take: b.receiveInto(new Uint8Array(8)) })),
    "a typed receive": Effect.map(open(setup), ({ receiver, sender }) => ({
      give: sender.send(large),
      take: receiver.receive,
    })),
    receiveKind: Effect.map(open(setup), ({ receiver, sender }) => ({
      give: sender.send(large),
      take: receiver.receiveKind("Note"),
    })),
  }
}

/** The Stream's own pull. `Stream.toPull` would put a lock around it, whose release is a step of its own. */
const pulling = <A, E>(stream: Stream.Stream<A, E>, give: Step): Scene =>
  Effect.gen(function* () {
    return { give, take: yield* Channel.toTransform(stream.channel)(Cause.done(), yield* Effect.scope) }
  })

const otherScenes: Record<string, Scene> = {
  receiveHandle: Effect.gen(function* () {
    const { ours, theirs } = yield* pair()
    const handle = yield* NativeHandle.anonymousFile(blob)
    return { give: (yield* ours.channel).sendHandle({ handle }), take: (yield* theirs.channel).receiveHandle }
  }),
  "a pull of blobs": Effect.gen(function* () {
    const { ours, theirs } = yield* pair()
    return yield* pulling((yield* theirs.channel).blobs, (yield* ours.channel).send(blob))
  }),
  "a pull of messages": Effect.flatMap(open("ring/heap"), ({ receiver, sender }) =>
    pulling(receiver.messages, sender.send(note(1, 1))),
  ),
  "a pull of incoming channels": Effect.flatMap(pair(), ({ ours, theirs }) =>
    pulling(theirs.incomingChannels, ours.openChannel()),
  ),
  "a server's accept": Effect.map(serve(), ({ connect, server }) => ({ give: connect, take: server.accept })),
  ...Object.fromEntries(
    Object.entries({ socket: SocketStream, ring: Ring }).map(([name, transport]) => [
      `a ${name}'s accept`,
      Effect.map(
        Effect.suspend(() => transport.listen(uniqueName())),
        ({ accept, name }) => ({ give: transport.connect(name), take: accept }),
      ),
    ]),
  ),
  ...Object.fromEntries(
    kinds.flatMap((kind) => {
      const queue = Effect.flatMap(queueName(kind), (name) => providers[kind].create(name, { messageSize: 64 }))
      return [
        [`a ${kind} queue's receive`, Effect.map(queue, ({ receive, send }) => ({ give: send(blob), take: receive }))],
        [
          `a ${kind} queue's timedReceive`,
          Effect.map(queue, ({ send, timedReceive }) => ({ give: send(blob), take: timedReceive("1 minute") })),
        ],
      ]
    }),
  ),
}

const playAll = (scenes: Record<string, Scene>) =>
  it.live.each(Object.entries(scenes))("%s", ([, scene]) => takesNothing(scene))

describe("An interruption at each step loses nothing", () => {
  describe.each(allSetups)("on %s", (setup) => playAll(channelScenes(setup)))
  playAll(otherScenes)
})

describe.each(allSetups)("With an op budget of 7, on %s,", (setup) => {
  it.live.each([1, 4])(
    "handle, %i at a time, begins every message though it is interrupted again and again",
    (concurrency) =>
      Effect.gen(function* () {
        const { receiver, sender } = yield* open(setup)
        const count = 120
        const seen: Array<number> = []
        const sizeOf = (number: number) => fitting(setup, number % 3 === 0 ? 40 * KiB : 1)
        yield* Effect.forkChild(
          Effect.forEach(Array(count).keys(), (number) => sender.send(note(number, sizeOf(number)))),
        )
        const handling = receiver.handle(
          {
            Note: Effect.fnUntraced(function* (message) {
              seen.push(fieldsOf(message).number)
              for (let steps = seen.length % 5; steps > 0; steps--) yield* Effect.sync(() => {})
            }),
          },
          { concurrency },
        )
        for (let round = 0; seen.at(-1) !== count - 1 && round < 100_000; round++) {
          const fiber = yield* Effect.forkChild(Effect.provideService(handling, References.MaxOpsBeforeYield, 7))
          yield* Effect.replicateEffect(Effect.yieldNow, round % 13)
          yield* Fiber.interrupt(fiber)
        }
        expect(seen).toEqual([...Array(count).keys()])
      }),
  )
})
