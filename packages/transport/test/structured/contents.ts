import { assert, it } from "@effect/vitest"
import { Effect, Fiber, Stream } from "effect"
import { hasAddon } from "#native"
import { Arena } from "#shm"
import { closeSync } from "node:fs"
import { seeded } from "../../../../test/support/random.ts"
import { StructuredChannel } from "../../src/index.ts"
import { tagOf } from "../support/conformance.ts"
import { answer, ask, assertBytes, assertUsable, Body, bytes, bytesIn, type Carrier } from "./support.ts"
import { fileWith, fork, note, numberIn, openOver, range, textIn } from "./support.ts"

/** What a message can hold, and where it can come from. */
export const contents = (carrier: Carrier) => {
  const open = openOver(carrier)
  const { descriptors, largest = Infinity } = carrier
  const large = Math.min(largest, 200_000)

  it.live("carries a field of each size, or refuses it before any byte or id is spent", () =>
    Effect.gen(function* () {
      const { a, b } = yield* open()
      const around = (size: number) => [-48, -40, -32, -16, -9, -8, -7, -1, 0, 1, 8].map((offset) => size + offset)
      let id = 0
      for (const size of [0, 1, ...[512, 1024, 8192, 32_768, 65_528, 65_536].flatMap(around), 1 << 20]) {
        if (size > largest) {
          const error = yield* Effect.flip(a.send(bytes(size, size)))
          assert.include(error, { _tag: "InternalErrorSerializeLeafTooBig", code: 4 })
          assert.include(error.message, `the limit is ${largest}`)
          continue
        }
        yield* a.send(bytes(size, size))
        const message = yield* b.receive
        assertBytes(message, size, size)
        assert.strictEqual(message.id, ++id)
        yield* message.release
      }
      yield* assertUsable(a, b)
    }),
  )

  it.live("keeps messages of many segments whole while several fibers send", () =>
    Effect.gen(function* () {
      const { a, b } = yield* open()
      const random = seeded(4)
      const sent = range(24).map((number) => ({
        _tag: "Parts" as const,
        parts: range(random.int(1, 30)).map(
          () => bytes(number, random.int(1, random.pick([60, 60, Math.min(large, 50_000)]))).bytes,
        ),
      }))
      yield* fork(Effect.forEach(sent, (each) => a.send(each), { concurrency: 6 }))
      const seen = new Set<number>()
      for (const message of yield* Effect.replicateEffect(b.receive, sent.length)) {
        const { parts } = (yield* message.value) as (typeof sent)[number]
        const expected = sent[parts[0]![0]!]!.parts
        assert.deepStrictEqual(
          parts.map((part) => part.length),
          expected.map((part) => part.length),
        )
        assert.isTrue(Buffer.concat(parts).equals(Buffer.concat(expected)))
        seen.add(parts[0]![0]!)
      }
      assert.strictEqual(seen.size, sent.length)
    }),
  )

  it.live("refuses a value that does not fit the type, and goes on", () =>
    Effect.gen(function* () {
      const { a, b } = yield* open()
      for (const wrong of [{ _tag: "Wave" }, { _tag: "Note", number: "1" }, note(2 ** 31), null, undefined, 5]) {
        assert.strictEqual(yield* tagOf(a.send(wrong as never)), "InvalidValue", JSON.stringify(wrong))
        assert.strictEqual(yield* tagOf(a.request(wrong as never)), "InvalidValue")
      }
      yield* assertUsable(a, b)
    }),
  )

  it.live("lets the sender reuse its buffer, and the receiver write to its own", () =>
    Effect.gen(function* () {
      const { a, b } = yield* open()
      for (const size of [100, large]) {
        const content = bytes(1, size)
        yield* a.send(content)
        content.bytes.set(bytes(2, size).bytes)
        yield* a.send({ ...content, number: 2 })
        const [first, second] = yield* Effect.replicateEffect(b.receive, 2)
        assertBytes(first!, 1, size)
        new Uint8Array(bytesIn(first!).buffer).fill(0xee)
        assertBytes(second!, 2, size)
      }
    }),
  )

  it.live("sends a built message many times and on many channels, wherever it was built", () =>
    Effect.gen(function* () {
      const pairs = [yield* open(), yield* open()]
      const arena = yield* Arena.make()
      for (const size of [100, large]) {
        const inPlace = (root: Parameters<Extract<StructuredChannel.Recipe<typeof Body>, Function>>[0]) =>
          Effect.map(Effect.yieldNow, () => {
            const member = root.initBytes()
            member.number = 7
            member.initBytes(size).set(bytes(7, size).bytes)
          })
        const builds = [
          pairs[0]!.a.build(inPlace),
          pairs[0]!.a.build(bytes(7, size)),
          StructuredChannel.build(Body, inPlace),
          ...(hasAddon ? [StructuredChannel.build(Body, inPlace, { arena })] : []),
        ]
        for (const built of yield* Effect.all(builds)) {
          assert.isAbove(built.byteLength, size)
          for (const { a, b } of [...pairs, ...pairs]) {
            yield* a.send(built)
            assertBytes(yield* b.receive, 7, size)
          }
          yield* built.release
          assert.strictEqual(yield* tagOf(pairs[0]!.a.send(built)), "MessageReleased")
        }
      }
    }),
  )

  it.live("fails a build with its recipe's error, and releases a built message with its Scope", () =>
    Effect.gen(function* () {
      const { a, b } = yield* open()
      assert.strictEqual(yield* Effect.flip(a.build(() => Effect.fail("no"))), "no")
      assert.strictEqual(yield* tagOf(a.build((root) => void (root.initNote().number = 0.5))), "InvalidValue")
      assert.strictEqual(yield* tagOf(a.send(yield* Effect.scoped(a.build(note(1))))), "MessageReleased")
      if (largest < Infinity) {
        const tooBig = bytes(0, largest + 1)
        assert.strictEqual(yield* tagOf(a.build(tooBig)), "InternalErrorSerializeLeafTooBig")
        const elsewhere = yield* StructuredChannel.build(Body, tooBig)
        assert.strictEqual(yield* tagOf(a.send(elsewhere)), "InternalErrorSerializeLeafTooBig")
      }
      yield* assertUsable(a, b)
    }),
  )

  it.live("forwards a received message, and a reader of one", () =>
    Effect.gen(function* () {
      const [near, far] = [yield* open(), yield* open()]
      yield* fork(far.b.handle({ Bytes: (message) => message.respond(message.body) }))
      yield* fork(
        near.b.handle({
          Bytes: (message) => Effect.flatMap(far.a.request(message), (reply) => message.respond(reply)),
        }),
      )
      for (const size of [0, 100, large]) assertBytes(yield* near.a.request(bytes(3, size)), 3, size)
    }),
  )

  it.live(`carries ${descriptors} descriptors in a message, and refuses more`, () =>
    Effect.gen(function* () {
      const { a, b } = yield* open()
      const texts = range(descriptors + 1).map(String)
      assert.strictEqual(yield* tagOf(a.send(note(0), { handles: texts.map(() => 0) })), "InvalidArgument")
      if (descriptors > 0) {
        const handles = yield* Effect.forEach(texts, fileWith)
        assert.isTrue((yield* Effect.exit(a.send(note(0), { handle: 1_000_000 })))._tag === "Failure")
        const asked = yield* fork(a.request(bytes(1, large), { handle: handles[0], handles: handles.slice(1, -1) }))
        const request = yield* b.receive
        yield* Effect.forEach(handles, ({ close }) => close)
        assert.deepStrictEqual(request.handles.map(textIn), texts.slice(0, -1))
        yield* request.respond(answer(0), { handles: request.handles })
        yield* request.release
        assert.strictEqual(request.handle!.fd, -1)
        assert.deepStrictEqual((yield* Fiber.join(asked)).handles.map(textIn), texts.slice(0, -1))
      }
      yield* assertUsable(a, b)
    }),
  )

  if (descriptors === 0) return

  it.live("keeps messages with and without a descriptor in order, up to the close", () =>
    Effect.gen(function* () {
      const { a, b } = yield* open()
      const random = seeded(5)
      const expected = range(200).map((number) => [number, random.int(0, 2) === 0 ? `file ${number}` : ""] as const)
      const sendOne = ([number, text]: (typeof expected)[number]) =>
        Effect.gen(function* () {
          const handle = text === "" ? undefined : yield* fileWith(text)
          yield* a.send(bytes(number, random.pick([1, Math.min(large, 9000)])), { handle })
        }).pipe(Effect.scoped)
      yield* fork(Effect.andThen(Effect.forEach(expected, sendOne), a.endSending()))
      const received = Stream.mapEffect(b.messages, (message) =>
        Effect.as(message.release, [numberIn(message), message.handle ? textIn(message.handle) : ""] as const),
      )
      assert.deepStrictEqual(yield* Stream.runCollect(received), expected)
    }),
  )

  it.live("closes a descriptor when its handler returns or its Scope closes, unless it was disowned", () =>
    Effect.gen(function* () {
      const { a, b, close } = yield* open()
      const handle = yield* fileWith("text")
      yield* Effect.forEach([ask(0), note(1), note(2)], (each) => a.send(each, { handle }))
      const [kept, disowned] = yield* Effect.replicateEffect(b.receiveKind("Note"), 2)
      const handled = yield* Effect.flip(b.handle({ Ask: (message) => Effect.fail(message.handle!) }))
      assert.include(handled, { fd: -1 })
      const fd = yield* disowned!.handle!.disown
      yield* Effect.addFinalizer(() => Effect.sync(() => closeSync(fd)))
      assert.strictEqual(textIn(kept!.handle!), "text")
      yield* close(1)
      assert.deepStrictEqual([kept!.handle!.fd, textIn({ fd })], [-1, "text"])
    }),
  )
}
