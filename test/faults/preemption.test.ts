// Effect can make a fiber yield between any two of its steps. What it is about to wait for may happen just then.
import { describe, expect, it } from "@effect/vitest"
import { Deferred, Effect, Fiber, Scheduler, type Scope, Stream } from "effect"
import { RpcClient } from "effect/rpc"
import { IpcMemory, type MessageQueue, SocketStream } from "effect-ipc"
import { inMemory, Service } from "../../packages/session/test/rpcSupport.ts"
import { kinds, providers, queueName } from "../../packages/transport/test/support/queues.ts"
import { uniqueName } from "../support/resources.ts"
import { closable, fill, pair, serve } from "./inProcess.ts"
import { firstChannel } from "./messages.ts"
import { stallingAt } from "./stalling.ts"

type Step = Effect.Effect<unknown, unknown, Scope.Scope>
type Scene = Effect.Effect<{ wait: Step; event: Step }, unknown, Scope.Scope>

/** Plays the scene once for each step that `wait` takes, with `event` happening while it is stalled there. */
const wakesAtEveryStep = Effect.fnUntraced(function* (scene: Scene) {
  const play = Effect.fnUntraced(function* (step: number) {
    const { event, wait } = yield* scene
    const { goOn, hasStalled, scheduler } = stallingAt(step)
    const start = Effect.forkScoped({ startImmediately: true })
    const waiting = yield* start(Effect.provideService(wait, Scheduler.Scheduler, scheduler))
    yield* Effect.repeat(Effect.yieldNow, { times: 20, until: hasStalled })
    const stalled = hasStalled()
    const happening = yield* start(event)
    // The event may itself have to wait for the stalled fiber.
    yield* Effect.timeoutOption(Fiber.await(happening), 10)
    yield* Effect.sleep(2)
    goOn()
    const outcome = yield* Effect.timeoutOption(Fiber.joinAll([waiting, happening]), 10_000)
    expect(outcome._tag, `stalled at step ${step}`).toBe("Some")
    return stalled
  }, Effect.scoped)
  let step = 1
  while (yield* play(step)) step++
  expect(step).toBeGreaterThan(1)
})

const typedPair = Effect.fnUntraced(function* (setup?: string) {
  const { closeOurs, ours, theirs } = yield* pair(setup)
  return { ours: yield* firstChannel(ours), theirs: yield* firstChannel(theirs), closeOurs }
})

const fullPipe = Effect.fnUntraced(function* (setup: string) {
  const { ours, theirs } = yield* pair(setup)
  const channel = yield* ours.channel
  const sent = yield* fill(channel)
  return { channel, drain: Effect.replicateEffect((yield* theirs.channel).receive, sent) }
})

const blob = Uint8Array.of(1)
const count = { _tag: "Count", count: 1 } as const

const pipeScenes = (setup: string): Record<string, Scene> => ({
  "send, for room": Effect.map(fullPipe(setup), ({ channel, drain }) => ({ wait: channel.send(blob), event: drain })),
  "sendAll, for room": Effect.map(fullPipe(setup), ({ channel, drain }) => ({
    wait: channel.sendAll([blob]),
    event: drain,
  })),
  "endSending, for room": Effect.map(fullPipe(setup), ({ channel, drain }) => ({
    wait: channel.endSending,
    event: drain,
  })),
  "receive, for a blob": Effect.gen(function* () {
    const { ours, theirs } = yield* pair(setup)
    return { wait: (yield* ours.channel).receive, event: (yield* theirs.channel).send(blob) }
  }),
  "receive, for its own close": Effect.gen(function* () {
    const channel = yield* (yield* pair(setup)).ours.channel
    return { wait: Effect.flip(channel.receive), event: channel.close }
  }),
})

const otherScenes: Record<string, Scene> = {
  "a typed receive, for a message": Effect.map(typedPair(), ({ ours, theirs }) => ({
    wait: ours.receive,
    event: theirs.send(count),
  })),
  "a typed receive, for the end": Effect.map(typedPair(), ({ closeOurs, theirs }) => ({
    wait: Effect.flip(theirs.receive),
    event: closeOurs,
  })),
  "a channel's ended": Effect.map(typedPair(), ({ closeOurs, theirs }) => ({ wait: theirs.ended, event: closeOurs })),
  "unexpectedResponses, for the end": Effect.map(typedPair(), ({ closeOurs, theirs }) => ({
    wait: Stream.runDrain(theirs.unexpectedResponses),
    event: closeOurs,
  })),
  "a session's ended": Effect.map(pair(), ({ closeOurs, theirs }) => ({ wait: theirs.ended, event: closeOurs })),
  "incomingChannels, for a channel": Effect.map(pair(), ({ ours, theirs }) => ({
    wait: Stream.runHead(ours.incomingChannels),
    event: theirs.openChannel(),
  })),
  "a server's accept, for a client": Effect.map(serve(), ({ connect, server }) => ({
    wait: server.accept,
    event: connect,
  })),
  "a server's accept, for its close": Effect.map(serve(), ({ closeServer, server }) => ({
    wait: Effect.flip(server.accept),
    event: closeServer,
  })),
  "a server in memory, for a client": Effect.map(Deferred.make<Step>(), (connect) => ({
    wait: Effect.flatMap(IpcMemory.make(), (made) => Deferred.succeed(connect, made.connect())),
    event: Effect.flatten(Deferred.await(connect)),
  })),
  "a socket's accept, for its close": Effect.map(
    closable(Effect.suspend(() => SocketStream.listen(uniqueName()))),
    ([acceptor, close]) => ({ wait: Effect.flip(acceptor.accept), event: close }),
  ),
  "an RPC client's first call, for its listener": Effect.map(inMemory(), ({ context }) => ({
    wait: Effect.flatMap(Effect.provideContext(RpcClient.make(Service), context), (client) =>
      client.Echo({ text: "a" }),
    ),
    event: Effect.void,
  })),
}

const queueScenes = (kind: MessageQueue.Kind): Record<string, Scene> => {
  const open = Effect.flatMap(queueName(kind), (name) => closable(providers[kind].create(name, { messageSize: 64 })))
  return {
    "receive, for an interruption": Effect.map(open, ([queue]) => ({
      wait: Effect.flip(queue.receive),
      event: queue.interruptReceives,
    })),
    "receive, for its close": Effect.map(open, ([queue, close]) => ({
      wait: Effect.flip(queue.receive),
      event: close,
    })),
  }
}

const playAll = (scenes: Record<string, Scene>) =>
  it.live.each(Object.entries(scenes))("%s", ([, scene]) => wakesAtEveryStep(scene))

describe("a fiber that is made to yield misses no wake-up", () => {
  describe.each(["ring/heap", "socket/heap", "bipc-mq/heap"])("on %s", (setup) => playAll(pipeScenes(setup)))
  describe.each(kinds)("on a raw %s queue", (kind) => playAll(queueScenes(kind)))
  playAll(otherScenes)
})
