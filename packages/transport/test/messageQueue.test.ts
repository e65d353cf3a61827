import { assert, describe, it } from "@effect/vitest"
import { Effect, Exit, Fiber, Scope } from "effect"
import { startScript } from "../../../test/support/child.ts"
import { seeded } from "../../../test/support/random.ts"
import { resourceCounts } from "../../../test/support/resources.ts"
import type { MessageQueue } from "../src/index.ts"
import { numbered, numberOf, tagOf } from "./support/conformance.ts"
import { drain, kinds, providers, queueChild, queueName, twoHandles } from "./support/queues.ts"

const now = { startImmediately: true }

for (const kind of kinds) {
  describe(`a ${kind} queue`, () => {
    const provider = providers[kind]

    it.live("lasts, with its shape and its messages, until it is removed", () =>
      Effect.gen(function* () {
        const name = yield* queueName(kind)
        assert.include(yield* Effect.flip(provider.open(name)), { errnoName: "ENOENT" })
        yield* provider.openOrCreate(name, { depth: 3, messageSize: 13 }).pipe(
          Effect.flatMap((queue) => Effect.forEach([Uint8Array.of(1), new Uint8Array(0)], queue.send)),
          Effect.scoped,
        )
        assert.include(yield* Effect.flip(provider.create(name)), { errnoName: "EEXIST" })
        const queue = yield* provider.openOrCreate(name, { depth: 5 })
        assert.include(queue, { kind, name, depth: 3, messageSize: 13 })
        assert.deepStrictEqual([yield* provider.remove(name), yield* provider.remove(name)], [true, false])
        assert.deepStrictEqual(yield* drain(queue), ["01", ""])
      }),
    )

    it.live("refuses a bad name or option before it creates anything", () =>
      Effect.gen(function* () {
        const name = yield* queueName(kind)
        for (const bad of ["", ".", "..", "a/b", `${name}\0x`, "é".repeat(128), undefined]) {
          for (const call of [provider.create, provider.open, provider.remove]) {
            assert.strictEqual(yield* tagOf(call(bad as string)), "InvalidArgument")
          }
        }
        const options = [{ depth: 0 }, { depth: 1.5 }, { messageSize: -1 }, { permissions: "all" }, { permissions: -1 }]
        for (const bad of options) {
          const error = yield* Effect.flip(provider.create(name, bad as MessageQueue.CreateOptions))
          assert.include(error.message, Object.keys(bad)[0])
        }
        yield* Effect.flip(provider.create(name, { depth: 2 ** 40, messageSize: 2 ** 40 }))
        assert.isFalse(yield* provider.remove(name))
      }),
    )

    it.live("tries, times out and waits, in both directions", () =>
      Effect.gen(function* () {
        const [a, b] = yield* twoHandles(kind, { depth: 1 })
        const readiness = Effect.all([a.isSendable, a.isReceivable])
        assert.deepStrictEqual(yield* readiness, [true, false])
        assert.strictEqual(Effect.runSync(tagOf(b.tryReceive)), "SyncIoWouldBlock")
        assert.strictEqual(yield* tagOf(b.timedReceive(5)), "Timeout")
        assert.strictEqual(yield* tagOf(b.awaitReceivable(0)), "Timeout")
        const receivable = yield* Effect.forkChild(b.awaitReceivable(), now)
        Effect.runSync(a.trySend(numbered(1)))
        yield* Fiber.join(receivable)

        assert.deepStrictEqual(yield* readiness, [false, true])
        assert.strictEqual(Effect.runSync(tagOf(a.trySend(numbered(9)))), "SyncIoWouldBlock")
        assert.strictEqual(yield* tagOf(a.timedSend(numbered(9), 5)), "Timeout")
        assert.strictEqual(yield* tagOf(a.awaitSendable(5)), "Timeout")
        assert.strictEqual(yield* tagOf(Effect.timeout(a.send(numbered(9)), 5)), "TimeoutError")
        yield* Effect.forkChild(Effect.andThen(a.send(numbered(2)), a.timedSend(numbered(3), "1 minute")), now)
        const target = new Uint8Array(100).subarray(36)
        assert.deepStrictEqual([Effect.runSync(b.tryReceiveInto(target)), numberOf(target)], [8, 1])
        assert.deepStrictEqual([yield* b.receiveInto(target), numberOf(target)], [8, 2])
        assert.strictEqual(numberOf(yield* b.timedReceive("1 minute")), 3)
        yield* a.awaitSendable()
      }),
    )

    it.live("refuses a message or a buffer of the wrong size, and keeps what it holds", () =>
      Effect.gen(function* () {
        const [queue] = yield* twoHandles(kind, { messageSize: 5 })
        yield* queue.send(Uint8Array.of(1, 2, 3, 4, 5))
        for (const call of [queue.send(new Uint8Array(6)), queue.receiveInto(new Uint8Array(4))]) {
          assert.strictEqual(yield* tagOf(call), "MqMessageSizeOverOrUnderflow")
        }
        for (const call of [queue.send, queue.receiveInto]) {
          assert.strictEqual(yield* tagOf(call(new Uint16Array(5) as never)), "InvalidArgument")
        }
        assert.deepStrictEqual(yield* drain(queue), ["0102030405"])
      }),
    )

    it.live("interrupts one handle's waits in one direction, until they are allowed again", () =>
      Effect.gen(function* () {
        const [a, b] = yield* twoHandles(kind, { depth: 1 })
        const waits = Effect.forEach([a.receive, a.timedReceive("1 hour"), a.awaitReceivable()], tagOf, {
          concurrency: 3,
        })
        const waiting = yield* Effect.forkChild(waits, now)
        assert.deepStrictEqual([yield* a.interruptReceives, yield* a.interruptReceives], [true, false])
        assert.deepStrictEqual([...(yield* Fiber.join(waiting)), ...(yield* waits)], Array(6).fill("Interrupted"))
        yield* a.send(numbered(1))
        const sending = yield* Effect.forkChild(tagOf(a.send(numbered(9))), now)
        yield* a.interruptSends
        assert.strictEqual(yield* Fiber.join(sending), "Interrupted")
        assert.strictEqual(numberOf(yield* b.receive), 1)
        assert.deepStrictEqual(yield* Effect.all([a.allowSends, a.allowReceives, a.allowSends]), [true, true, false])
        yield* a.send(numbered(2))
        assert.strictEqual(numberOf(yield* a.receive), 2)
      }),
    )

    it.live("gives each message to exactly one of many handles, however their waits end", () =>
      Effect.gen(function* () {
        const [first] = yield* twoHandles(kind, { depth: 2 })
        const handles = yield* Effect.replicateEffect(provider.open(first.name), 3)
        const random = seeded(4)
        const received: Array<number> = []
        const receiver = (queue: MessageQueue.MessageQueue) =>
          Effect.gen(function* () {
            while (received.length < 600) {
              const exit = yield* Effect.exit(queue.timedReceive(random.int(0, 3)))
              if (Exit.isSuccess(exit)) received.push(numberOf(exit.value))
              else yield* Effect.yieldNow
            }
          })
        const numbers = Array.from({ length: 600 }, (_, index) => index)
        const sends = Effect.forEach(numbers, (index) => random.pick(handles).send(numbered(index)), { concurrency: 9 })
        yield* Effect.all([sends, ...handles.map(receiver)], { concurrency: "unbounded" })
        assert.sameMembers(received, numbers)
      }),
    )

    it.live("goes on with a new reader after the old one was killed in its wait", () =>
      Effect.gen(function* () {
        const [[requests], [replies]] = yield* Effect.all([twoHandles(kind), twoHandles(kind)])
        for (let run = 0; run < 2; run++) {
          const child = yield* startScript(queueChild, ["echo", kind, requests.name, replies.name])
          yield* child.next
          for (let index = 0; index < 1000; index++) {
            yield* requests.send(numbered(index))
            if (numberOf(yield* replies.receive) !== index) assert.fail(`echo ${index} differs`)
          }
          yield* Effect.sleep(30)
          yield* Effect.andThen(child.kill(), child.exit)
        }
      }),
    )

    it.live("fails waiting and later calls once its Scope has closed, and leaves nothing open", () =>
      Effect.gen(function* () {
        const [{ name }] = yield* twoHandles(kind)
        const before = resourceCounts()
        const scope = yield* Scope.make()
        const queue = yield* Scope.provide(provider.open(name), scope)
        const waiting = yield* Effect.forkChild(tagOf(queue.receive), now)
        yield* Scope.close(scope, Exit.void)
        const tags = yield* Effect.all([Fiber.join(waiting), tagOf(queue.send(numbered(1))), tagOf(queue.size)])
        assert.deepStrictEqual(new Set(tags), new Set(["ObjectShutdownAbortedCompletionHandler"]))
        assert.deepStrictEqual(resourceCounts(), before)
      }),
    )
  })
}
