import { assert, describe, it } from "@effect/vitest"
import { Effect, Exit, Fiber, Scope, Stream } from "effect"
import { TransportError } from "#core"
import { statSync } from "node:fs"
import { startScript } from "../../../test/support/child.ts"
import { fuzzRounds, fuzzSeed, fuzzTimeout } from "../../../test/support/fuzz.ts"
import { MqStream } from "../src/index.ts"
import { openQueuePort, removeQueues } from "../src/internal/entries/queues.ts"
import { defaultSettings } from "../src/internal/pipe/options.ts"
import { makePipe, peerGone } from "../src/internal/pipe/Port.ts"
import { blobConformance, fillUp, numbered, numberOf, tagOf } from "./support/conformance.ts"
import { connectQueues, drain, fromHex, hex, kinds, providers, queueChild, queueName } from "./support/queues.ts"
import { receiverOf, sharedObjectsWith, twoHandles, VERSION } from "./support/queues.ts"

const PING = ["", "0100000000000000"]
const CLOSE = ["", "0000000000000000"]

/** What a receiver should make of these messages: its blobs, and then its error. */
const interpret = (messages: ReadonlyArray<string>) => {
  const blobs: Array<string> = []
  const end = (tag: string) => [...blobs, tag]
  for (let index = 0; index < messages.length; index++) {
    const isFirst = index === 0
    if (messages[index] !== "") {
      if (isFirst) return end("ProtocolNegotiationOpposingVerInvalid")
      blobs.push(messages[index]!)
      continue
    }
    const command = messages[++index]
    if (command === undefined) break
    if (command.length !== 16) return end("BlobStreamMqReceiverBadCtlCmd")
    const value = Buffer.from(command, "hex").readBigInt64LE()
    if (isFirst && value >= 0) return end("ProtocolNegotiationOpposingVerInvalid")
    if (value === 0n) return end("ReceivesFinishedCannotReceive")
    if (value > 1) return end("BlobStreamMqReceiverBadCtlCmd")
  }
  return end("SyncIoWouldBlock")
}

for (const kind of kinds) {
  blobConformance(`MqStream over ${kind}`, connectQueues(kind))

  describe(`MqStream over ${kind}`, () => {
    const provider = providers[kind]

    it.live("writes Flow-IPC's messages and sentinels", () =>
      Effect.gen(function* () {
        const [queue, raw] = yield* twoHandles(kind)
        const sender = yield* MqStream.sender(queue)
        yield* Effect.all([sender.send(fromHex("0102030405")), sender.autoPing(), sender.endSending])
        assert.deepStrictEqual(yield* drain(raw), [...VERSION, "0102030405", ...PING, ...CLOSE])
        yield* MqStream.receiver(raw)
        const sentinels = ["Rcv", "Snd"].map((end) => `_libipc_shm_0_0_0_${kind}Q_sentinel${end}${queue.name}`)
        assert.includeMembers(sharedObjectsWith(queue.name), sentinels)
        for (const sentinel of sentinels) assert.include(statSync(`/dev/shm/${sentinel}`), { size: 0, mode: 0o100644 })
      }),
    )

    it.live("never splits a command, even in a queue of one message, and drops a ping that would wait", () =>
      Effect.gen(function* () {
        const [queue, raw] = yield* twoHandles(kind, { depth: 1, messageSize: 8 })
        const sender = yield* MqStream.sender(queue)
        const take = (count: number) => Effect.replicateEffect(Effect.map(raw.receive, hex), count)
        assert.deepStrictEqual(yield* take(2), VERSION)
        yield* Effect.all([sender.autoPing("1 hour"), sender.send(fromHex("aa"))])
        assert.deepStrictEqual(yield* take(3), [...PING, "aa"])
        yield* Effect.all([sender.send(fromHex("bb")), sender.autoPing("1 hour"), Effect.forkChild(sender.endSending)])
        assert.deepStrictEqual(yield* take(3), ["bb", ...CLOSE])
      }),
    )

    it.live(
      `reads any run of messages as the protocol says (seed ${fuzzSeed})`,
      () =>
        Effect.gen(function* () {
          const endings = new Set<string>()
          for (const random of fuzzRounds(400)) {
            const odd = () => random.pick(["0200000000000000", "0000000000000080", "feffffffffffffff", "00", ""])
            const pieces = [() => PING, () => PING, () => CLOSE, () => [""], () => ["", odd()]]
            pieces.push(...Array(6).fill(() => [hex(random.bytes(random.pick([1, 7, 8, 8, 9, 64])))]))
            const body = Array.from({ length: 8 }, () => random.pick(pieces)()).flat()
            const messages = [...(random.next() < 0.8 ? VERSION : []), ...body].slice(0, random.int(0, 10))
            const seen = yield* Effect.gen(function* () {
              const receiver = yield* receiverOf(kind, messages)
              const blobs: Array<string> = []
              const tag = yield* tagOf(Effect.forever(Effect.map(receiver.tryReceive, (blob) => blobs.push(hex(blob)))))
              return [...blobs, tag]
            }).pipe(Effect.scoped)
            assert.deepStrictEqual(seen, interpret(messages), JSON.stringify(messages))
            endings.add(seen.at(-1)!)
          }
          assert.strictEqual(endings.size, 4)
        }),
      fuzzTimeout,
    )

    it.live("turns a second sender or receiver away, and harms the first in no way", () =>
      Effect.gen(function* () {
        const [[a, b], [spare]] = yield* Effect.all([twoHandles(kind), twoHandles(kind)])
        const [sender, receiver] = yield* Effect.all([MqStream.sender(a), MqStream.receiver(b)])
        const objects = sharedObjectsWith(a.name)
        const refusals = [MqStream.sender(b), MqStream.receiver(a), MqStream.duplex({ send: spare, receive: a })]
        assert.deepStrictEqual(yield* Effect.scoped(Effect.forEach(refusals, (each) => tagOf(each))), [
          "BlobStreamMqSenderExists",
          "BlobStreamMqReceiverExists",
          "BlobStreamMqReceiverExists",
        ])
        assert.deepStrictEqual(sharedObjectsWith(a.name), objects)
        yield* MqStream.sender(yield* provider.open(spare.name))
        assert.strictEqual(yield* tagOf(b.tryReceive), "InvalidArgument")
        yield* sender.send(numbered(1))
        assert.strictEqual(numberOf(yield* receiver.receive), 1)
      }),
    )

    it.live("refuses a queue that cannot hold a command, or is none of ours", () =>
      Effect.gen(function* () {
        const [queue] = yield* twoHandles(kind, { messageSize: 7 })
        assert.include((yield* Effect.flip(MqStream.sender(queue))).message, "messageSize of 8")
        assert.strictEqual(yield* tagOf(MqStream.receiver({ ...queue })), "InvalidArgument")
        assert.deepStrictEqual(sharedObjectsWith(`Snd${queue.name}`), [])
      }),
    )

    it.live("removes the names when the first end closes, and spares a newer queue when the second does", () =>
      Effect.gen(function* () {
        const [a, b] = yield* twoHandles(kind)
        const scope = yield* Scope.make()
        const receiver = yield* Scope.provide(MqStream.receiver(b), scope)
        yield* Effect.scoped(Effect.flatMap(MqStream.sender(a), (sender) => sender.send(numbered(1))))
        assert.deepStrictEqual(sharedObjectsWith(a.name), [])
        assert.deepStrictEqual((yield* Stream.runCollect(receiver.blobs)).map(numberOf), [1])
        yield* MqStream.receiver(yield* provider.create(a.name, { messageSize: 8 }))
        yield* Scope.close(scope, Exit.void)
        assert.strictEqual(
          yield* tagOf(Effect.flatMap(provider.open(a.name), MqStream.receiver)),
          "BlobStreamMqReceiverExists",
        )
      }),
    )

    it.live("does not wait to flush to a receiver that has closed", () =>
      Effect.gen(function* () {
        const [a, b] = yield* twoHandles(kind)
        const scope = yield* Scope.make()
        const sender = yield* Scope.provide(MqStream.sender(a, { closeTimeout: "1 hour" }), scope)
        yield* Effect.scoped(Effect.andThen(MqStream.receiver(b), fillUp(sender)))
        yield* Scope.close(scope, Exit.void)
        assert.strictEqual(yield* a.size, a.depth)
      }),
    )

    it.live("ends when the queue's own Scope closes first", () =>
      Effect.gen(function* () {
        const [{ name }] = yield* twoHandles(kind)
        const scope = yield* Scope.make()
        const queue = yield* Scope.provide(provider.open(name), scope)
        const receiver = yield* MqStream.receiver(queue, { spin: 0 })
        const waiting = yield* Effect.forkChild(tagOf(receiver.receive), { startImmediately: true })
        yield* Scope.close(scope, Exit.void)
        assert.strictEqual(yield* Fiber.join(waiting), "ObjectShutdownAbortedCompletionHandler")
      }),
    )

    it.live("can start again once what a killed receiver left has been removed", () =>
      Effect.gen(function* () {
        const [queue] = yield* twoHandles(kind)
        const child = yield* startScript(queueChild, ["receiveStream", kind, queue.name])
        yield* Effect.all([child.next, child.kill(), child.exit])
        assert.strictEqual(yield* tagOf(MqStream.receiver(queue)), "BlobStreamMqReceiverExists")
        yield* MqStream.remove(kind, queue.name)
        yield* MqStream.receiver(yield* provider.create(queue.name, { messageSize: 8 }))
      }),
    )
  })

  describe(`a session's ${kind} queues`, () => {
    const create = { depth: 10, messageSize: 512, mode: 0o600 }
    const names = Effect.all([queueName(kind), queueName(kind)])
    const exists = (name: string) => Effect.isSuccess(Effect.scoped(providers[kind].open(name)))

    it.live("deliver what a dead peer had sent, and then the session's error", () =>
      Effect.gen(function* () {
        const [there, back] = yield* names
        const server = yield* openQueuePort({ kind, sendName: there, receiveName: back, create }, defaultSettings)
        const client = yield* openQueuePort({ kind, sendName: back, receiveName: there }, defaultSettings)
        const pipe = makePipe(client, undefined)
        yield* makePipe(server, undefined).sendAll([numbered(1), numbered(2)])
        peerGone(client, new TransportError.ConnectionLost({ resource: "session", category: "asio.misc", code: 2 }))
        assert.deepStrictEqual((yield* Effect.replicateEffect(pipe.receive, 2)).map(numberOf), [1, 2])
        assert.strictEqual(yield* tagOf(pipe.receive), "ConnectionLost")
        assert.strictEqual(yield* tagOf(pipe.send(numbered(3))), "LowLvlTransportHosedCannotSend")
      }),
    )

    it.live("are made all or nothing, and go with their Scope", () =>
      Effect.gen(function* () {
        const [sendName, receiveName] = yield* names
        const open = openQueuePort({ kind, sendName, receiveName, create }, defaultSettings)
        const traces = () => [...sharedObjectsWith(sendName), ...sharedObjectsWith(`Rcv${receiveName}`)]
        yield* Effect.scoped(open)
        assert.deepStrictEqual([yield* exists(sendName), yield* exists(receiveName), traces()], [false, false, []])
        yield* providers[kind].create(receiveName, create)
        assert.include(yield* Effect.flip(open), { errnoName: "EEXIST" })
        assert.deepStrictEqual([yield* exists(sendName), yield* exists(receiveName), traces()], [false, true, []])
      }),
    )

    it.live("are swept by name, with sentinels whose queue has gone", () =>
      Effect.gen(function* () {
        const [[first, second], [kept]] = yield* Effect.all([names, twoHandles(kind)])
        yield* openQueuePort({ kind, sendName: first, receiveName: second, create }, defaultSettings)
        yield* providers[kind].remove(second)
        yield* removeQueues(kind, (name) => name === first || name === second)
        assert.deepStrictEqual([first, second].flatMap(sharedObjectsWith), [])
        assert.deepStrictEqual([yield* exists(first), yield* exists(kept.name)], [false, true])
      }),
    )
  })
}
