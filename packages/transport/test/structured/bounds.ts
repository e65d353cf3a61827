import { assert, it } from "@effect/vitest"
import { Effect, Exit, Fiber, Scope, Stream } from "effect"
import { resourceCounts } from "../../../../test/support/resources.ts"
import { StructuredChannel } from "../../src/index.ts"
import { tagOf } from "../support/conformance.ts"
import { answer, ask, assertBytes, Body, bytes, type Carrier, type Channel, fileWith } from "./support.ts"
import { fork, note, numberIn, openOver, range, settled } from "./support.ts"

const SIZE = 2000

/** Sends until it is interrupted, and yields once the channel pushes back. */
const flood = (channel: Channel) =>
  Effect.gen(function* () {
    let sent = 0
    const body = () => channel.send(bytes(sent, SIZE))
    const fiber = yield* fork(Effect.whileLoop({ while: () => sent < 8000, body, step: () => sent++ }))
    assert.isBelow(yield* settled(() => sent), 4000, "the channel never pushed back")
    return Effect.map(Fiber.interrupt(fiber), () => sent)
  })

/** Limits, deadlines and the end of a channel. */
export const bounds = (carrier: Carrier) => {
  const open = openOver(carrier)

  for (const limit of [{ maxUnclaimed: 8 }, { maxUnclaimedBytes: 8 * SIZE }]) {
    it.live(`pushes back at ${Object.keys(limit)[0]}, and an interrupted send sends nothing`, () =>
      Effect.gen(function* () {
        const { a, b } = yield* open({}, limit)
        const sent = yield* yield* flood(a)
        assert.isAtLeast(sent, 8)
        assert.strictEqual(yield* tagOf(a.request(ask(0), { timeout: 5 })), "Timeout")
        assert.strictEqual(yield* tagOf(a.endSending({ timeout: 5 })), "Timeout")
        const messages = yield* Stream.runCollect(Stream.filter(b.messages, ({ body }) => body._tag === "Bytes"))
        assert.strictEqual(messages.length, sent)
        messages.forEach((message, number) => assertBytes(message, number, SIZE))
      }),
    )
  }

  it.live("holds a response back until the messages before it are below the limit", () =>
    Effect.gen(function* () {
      const { a, b } = yield* open({ maxUnclaimed: 2 })
      const asked = yield* fork(a.request(ask(0)))
      const request = yield* b.receive
      yield* Effect.all([b.send(note(1)), b.send(note(2)), request.respond(answer(3))])
      yield* Effect.sleep(20)
      assert.isUndefined(asked.pollUnsafe())
      assert.strictEqual(numberIn(yield* a.receive), 1)
      assert.strictEqual(numberIn(yield* Fiber.join(asked)), 3)
    }),
  )

  it.live("pushes back on a Stream of responses that is read slowly", () =>
    Effect.gen(function* () {
      const { a, b } = yield* open({ maxUnclaimed: 4 })
      const pull = yield* Stream.toPull(a.requestStream(ask(0)))
      const first = yield* fork(pull)
      const request = yield* b.receive
      const sent = yield* yield* flood({ ...b, send: (content) => request.respond(content) })
      const numbers = (yield* Fiber.join(first)).map(numberIn)
      while (numbers.length < sent) numbers.push(...(yield* pull).map(numberIn))
      assert.deepStrictEqual(numbers, range(sent))
    }),
  )

  it.live("fails every wait when its Scope closes, and every later use", () =>
    Effect.gen(function* () {
      const scope = yield* Effect.scope
      const [pipe] = yield* carrier.connect([scope, scope], { closeTimeout: 0 })
      const own = yield* Scope.fork(scope)
      const a = yield* Scope.provide(StructuredChannel.make(pipe, Body), own)
      const uses = [
        a.receive,
        a.receiveKind("Ask"),
        a.handle({ Note: () => Effect.void }, { concurrency: 2 }),
        a.request(ask(0)),
        Stream.runDrain(a.requestStream(ask(0))),
        Effect.flip(a.ended),
      ].map((use: Effect.Effect<unknown, { _tag: string }>) => tagOf(use))
      const waits = yield* Effect.forEach(uses, fork)
      yield* Scope.close(own, Exit.void)
      const tags = [...(yield* Fiber.joinAll(waits)), ...(yield* Effect.all([...uses, tagOf(a.send(note(0)))]))]
      assert.deepStrictEqual(new Set(tags), new Set(["ObjectShutdownAbortedCompletionHandler"]))
    }),
  )

  it.live("delivers what was sent before the peer's Scope closed, and fails the request in flight", () =>
    Effect.gen(function* () {
      const { a, b, close } = yield* open()
      const size = Math.min(carrier.largest ?? Infinity, 300_000)
      const asked = yield* fork(tagOf(b.request(ask(0))))
      yield* Effect.forEach(range(3), (number) => a.send(bytes(number, size)))
      yield* close(0)
      assert.strictEqual(yield* Fiber.join(asked), "ReceivesFinishedCannotReceive")
      const messages = yield* Stream.runCollect(b.messages)
      assert.strictEqual(messages.length, 3)
      messages.forEach((message, number) => assertBytes(message, number, size))
    }),
  )

  it.live("times out on a silent peer, unless it pings", () =>
    Effect.gen(function* () {
      const { a, b } = yield* open()
      yield* Effect.all([a.autoPing(10), b.idleTimeout(200), a.idleTimeout(250)])
      assert.strictEqual(yield* tagOf(a.request(ask(1))), "ReceiverIdleTimeout")
      yield* a.send(note(2))
      assert.deepStrictEqual((yield* Effect.replicateEffect(b.receive, 2)).map(numberIn), [1, 2])
    }),
  )

  it.live("takes a pipe over once, and checks its options first", () =>
    Effect.gen(function* () {
      const scope = yield* Effect.scope
      const [pipe] = yield* carrier.connect([scope, scope])
      const wrong = [
        { maxUnclaimed: 0 },
        { maxSegments: 0 },
        { maxDepth: Number.NaN },
        { maxTraversalBytes: -1 },
        { maxUnclaimedBytes: Number.NaN },
        { maxMessageBytes: -1 },
        { backing: "disk" },
        { token: "nonsense" },
        { token: "00000000-0000-0000-0000-000000000000" },
        { logIn: { role: "server", expect: "Wave" } },
      ]
      for (const options of wrong) {
        assert.strictEqual(yield* tagOf(StructuredChannel.make(pipe, Body, options as never)), "InvalidArgument")
      }
      const notAType = yield* Effect.flip(StructuredChannel.make(pipe, Body.schema as never))
      assert.include(notAType.message, "Capnp.fromSchema")
      yield* StructuredChannel.make(pipe, Body)
      assert.strictEqual(yield* tagOf(StructuredChannel.make(pipe, Body)), "InvalidArgument")
      if (!carrier.isUsers) assert.strictEqual(yield* tagOf(pipe.receive), "InvalidArgument")
    }),
  )

  it.live("leaves no descriptor or mapping, though messages were held, waiting and unread", () =>
    Effect.gen(function* () {
      const cycle = Effect.gen(function* () {
        const { a, b } = yield* open({}, { maxUnclaimed: 1 })
        const handle = carrier.descriptors > 0 ? yield* fileWith("text") : undefined
        const size = Math.min(carrier.largest ?? Infinity, 100_000)
        yield* Effect.forEach(range(3), (number) => a.send(bytes(number, number === 1 ? 10 : size), { handle }))
        assertBytes(yield* b.receive, 0, size)
      }).pipe(Effect.scoped)
      yield* cycle
      const before = resourceCounts()
      yield* Effect.replicateEffect(cycle, 3)
      assert.deepStrictEqual(resourceCounts(), before)
    }),
  )
}
