// The two ends of a structured channel have different types.
import { assert, describe, it } from "@effect/vitest"
import { Effect, Fiber, Logger, Schema, Stream } from "effect"
import { Capnp } from "#capnp"
import { type Pipe, StructuredChannel } from "#transport"
import { createHash } from "node:crypto"
import { carriers } from "../../transport/test/structured/carriers.ts"
import { fileWith, fork } from "../../transport/test/structured/support.ts"
import type { Connect } from "../../transport/test/support/conformance.ts"
import { connectSession } from "./support.ts"
import { inMemory } from "./withoutAddon/support.ts"

const text = Schema.String
const bytes = Schema.optional(Schema.Uint8Array)
const Old = Capnp.fromSchema(
  Schema.TaggedUnion({
    Ask: { name: text },
    Pay: { from: text, to: text, bytes },
    Answer: { text },
    Count: { n: Schema.Int },
  }),
)
/** Pay and Count would be misread. Ask has gained a field, and Answer has a new name. */
const New = Capnp.fromSchema(
  Schema.TaggedUnion({
    Ask: { name: text, age: Schema.Int },
    Pay: { to: text, from: text, bytes },
    Reply: { text },
    Count: { n: Schema.Number },
    Extra: {},
  }),
)
const pay = { _tag: "Pay", from: "alice", to: "bob" } as const
const ask = { _tag: "Ask", name: "Ada" } as const
const refusedPay = { _tag: "SchemaMismatch", kind: "Pay", field: "Pay.from" }

const assertFails = (effect: Effect.Effect<unknown, unknown>, expected: object) =>
  Effect.map(Effect.flip(effect), (error) => assert.deepInclude(error as object, expected))

/** The new end opens only when asked to, so that the old one can send before it has heard from it. */
const ends = (connect: Connect<Pipe.BlobPipe>, options: StructuredChannel.Options<never> = {}) =>
  Effect.gen(function* () {
    const scope = yield* Effect.scope
    const [first, second] = yield* connect([scope, scope], {})
    const logs: Array<string> = []
    const logging = Effect.provide(Logger.layer([Logger.make(({ message }) => logs.push(String(message)))]))
    const open = <T extends Capnp.Any>(pipe: Pipe.BlobPipe, type: T, own = {}) =>
      logging(StructuredChannel.make(pipe, type, { ...options, ...own }))
    return { old: yield* open(first, Old), openNew: (own = {}) => open(second, New, own), logs }
  })

const connections: Record<string, readonly [Connect<Pipe.BlobPipe>, StructuredChannel.Options<never>?]> = {
  "the fast path": [connectSession({})],
  "the fast path, copying": [connectSession({}), { backing: "heap" }],
  "a session's queues": [connectSession({ transport: "bipc-mq" }, { fastPath: false })],
  "SHM-classic": [connectSession({ backing: "classic" }, { fastPath: false })],
  "SHM-jemalloc": [connectSession({ backing: "jemalloc" })],
  "a session in memory": [inMemory],
  ...Object.fromEntries(Object.entries(carriers).map(([name, { connect }]) => [name, [connect]])),
}

describe.each(Object.keys(connections))("Types that differ, on %s", (name) => {
  it.live("fail the messages that would be misread, and no others", () =>
    Effect.gen(function* () {
      const { old, openNew } = yield* ends(...connections[name]!)
      yield* old.send(pay)
      const asked = yield* fork(old.request(ask))
      const now = yield* openNew()
      yield* assertFails(now.receive, refusedPay)
      const question = yield* now.receive
      assert.deepStrictEqual(yield* question.value, { ...ask, age: 0 })
      yield* question.respond({ _tag: "Reply", text: "hello" })
      assert.deepStrictEqual(yield* (yield* Fiber.join(asked)).value, { _tag: "Answer", text: "hello" })

      yield* assertFails(old.send(pay), refusedPay)
      yield* assertFails(old.request(pay), refusedPay)
      yield* assertFails(now.send({ _tag: "Count", n: 5 }), { kind: "Count", field: "Count.n" })
      yield* now.send({ _tag: "Extra" })
      assert.strictEqual((yield* old.receive).body._tag, "$unknown")
    }),
  )
})

describe("A message that would be misread", () => {
  const fast = ends(connectSession({}))

  it.live("fails a request that went before the peer's type was known", () =>
    Effect.gen(function* () {
      const { old, openNew } = yield* fast
      const one = yield* fork(old.request(pay))
      const many = yield* fork(Stream.runDrain(old.requestStream(pay)))
      yield* openNew()
      yield* assertFails(Fiber.join(one), refusedPay)
      yield* assertFails(Fiber.join(many), refusedPay)
    }),
  )

  it.live("fails the request that it answers, and not the handler", () =>
    Effect.gen(function* () {
      const { old, openNew, logs } = yield* fast
      const now = yield* openNew()
      yield* fork(
        now.handle({
          Ask: (m) => m.respond(m.body.name === "" ? { _tag: "Reply", text: "" } : { _tag: "Count", n: 1 }),
        }),
      )
      yield* assertFails(old.request(ask), { kind: "Count" })
      yield* assertFails(Stream.runDrain(old.requestStream(ask)), { kind: "Count" })
      assert.strictEqual((yield* old.request({ ...ask, name: "" })).body._tag, "Answer")
      assert.deepStrictEqual(
        logs.map((line) => line.includes("the peer will refuse a response")),
        [true],
      )
    }),
  )

  it.live("fails both requests if it is a response that awaits one itself", () =>
    Effect.gen(function* () {
      const { old, openNew } = yield* fast
      const asked = yield* fork(old.request(ask))
      const question = yield* (yield* openNew()).receive
      yield* assertFails(question.request({ _tag: "Count", n: 1 }), { kind: "Count" })
      yield* assertFails(Fiber.join(asked), { kind: "Count" })
    }),
  )

  it.live.each([1, 4])("reaches no handler, and fails `handle` once the rest are done, %i at a time", (concurrency) =>
    Effect.gen(function* () {
      const { old, openNew, logs } = yield* fast
      yield* Effect.forEach([pay, ask, pay], (message) => old.send(message))
      yield* old.endSending()
      const handled: Array<string> = []
      const note = ({ body }: { body: { _tag: string } }) => Effect.sync(() => handled.push(body._tag))
      yield* assertFails((yield* openNew()).handle({ Ask: note, Pay: note }, { concurrency }), refusedPay)
      assert.deepStrictEqual([handled, logs.length], [["Ask"], 1])
    }),
  )

  it.live("keeps its turn in a Stream, and its kind", () =>
    Effect.gen(function* () {
      const { old, openNew } = yield* fast
      yield* Effect.forEach([ask, pay, pay, ask], (message) => old.send(message))
      const now = yield* openNew()
      const seen: Array<number> = []
      yield* assertFails(
        Stream.runForEach(now.messages, ({ id }) => Effect.sync(() => seen.push(id))),
        refusedPay,
      )
      assert.deepStrictEqual([seen, (yield* now.receiveKind("Ask")).id], [[1], 4])
      yield* assertFails(now.receiveKind("Pay"), refusedPay)
    }),
  )

  it.live("gives back its memory, whether the sender or the receiver refuses it", () =>
    Effect.gen(function* () {
      const { old, openNew } = yield* ends(connectSession({ backing: "classic" }, { arenaLimit: 2 ** 24 }))
      const large = { ...pay, bytes: new Uint8Array(10 * 2 ** 20) }
      yield* old.send(large, { handle: yield* fileWith("text") })
      const now = yield* openNew()
      yield* assertFails(now.receive, refusedPay)
      yield* now.send({ _tag: "Extra" })
      yield* old.receive
      for (let round = 0; round < 3; round++) yield* assertFails(old.send(large), refusedPay)
    }),
  )

  it.live("is misread as before if either end turns the check off", () =>
    Effect.gen(function* () {
      const { old, openNew } = yield* fast
      const now = yield* openNew({ checkSchema: false })
      yield* now.send(pay)
      assert.deepStrictEqual(yield* (yield* old.receive).value, { ...pay, from: "bob", to: "alice" })
      yield* old.send(pay)
      assert.strictEqual((yield* now.receive).body._tag, "Pay")
    }),
  )
})

it.live("warns if types differ that are too large for the transport to compare", () =>
  Effect.gen(function* () {
    const names = Array.from({ length: 200 }, (_, index) => createHash("sha1").update(`${index}`).digest("hex"))
    const large = (count: number) => Capnp.fromSchema(Schema.Struct({ name: Schema.Literals(names.slice(0, count)) }))
    const scope = yield* Effect.scope
    for (const [count, warnings] of [
      [200, 0],
      [199, 2],
    ] as const) {
      const logs: Array<string> = []
      const logging = Effect.provide(Logger.layer([Logger.make(({ message }) => logs.push(String(message)))]))
      const pipes = yield* carriers["two POSIX queues"].connect([scope, scope], {})
      const a = yield* logging(StructuredChannel.make(pipes[0], large(200)))
      const b = yield* logging(StructuredChannel.make(pipes[1], large(count)))
      yield* Effect.all([a.send({ name: names[0]! }), b.send({ name: names[0]! }), a.receive, b.receive])
      assert.lengthOf(
        logs.filter((line) => line.includes("too large to compare")),
        warnings,
      )
    }
  }),
)
