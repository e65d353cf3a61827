// Property tests of a small service. IpcMemory connects it to its client with no name, file or second process, and the
// message type gives the values to try.
//
//   npx vitest run examples/src/counters.test.ts
import { assert, it } from "@effect/vitest"
import { Arbitrary, Effect, Schema } from "effect"
import { Capnp, IpcMemory, type Session, StructuredChannel } from "effect-ipc"

const Body = Capnp.fromSchema(
  Schema.TaggedUnion({
    Add: { counter: Schema.Literals(["views", "likes"]), amount: Capnp.Int32 },
    Total: { total: Capnp.Int64 },
  }),
)

/** Each session has counters of its own. */
const counters = Effect.fnUntraced(function* (session: Session.Session) {
  const totals = new Map<string | number, bigint>()
  const channel = yield* StructuredChannel.make(yield* session.channel, Body)
  yield* channel.handle({
    Add: (message) => {
      const { counter, amount } = message.body
      const total = (totals.get(counter) ?? 0n) + BigInt(amount)
      totals.set(counter, total)
      return message.respond({ _tag: "Total", total })
    },
  })
})

/** Starts the service, and yields a way to connect to it. */
const start = Effect.gen(function* () {
  const { server, connect } = yield* IpcMemory.make()
  yield* Effect.forkScoped(server.serve(counters))
  return Effect.gen(function* () {
    const session = yield* connect()
    return yield* StructuredChannel.make(yield* session.channel, Body)
  })
})

const additions = Arbitrary.array(Arbitrary.filter(Arbitrary.schema(Body.schema), (body) => body._tag === "Add"))
const options = { arbitrary: { runs: 25, seed: 1 } }

it.effect.prop(
  "each answer is the sum of what was added to that counter",
  [additions],
  ([sent]) =>
    Effect.gen(function* () {
      const client = yield* yield* start
      for (const [index, addition] of sent.entries()) {
        const { body } = yield* client.request(addition, { expect: "Total" })
        const soFar = sent.slice(0, index + 1).filter(({ counter }) => counter === addition.counter)
        assert.strictEqual(body.total, BigInt(soFar.reduce((sum, { amount }) => sum + amount, 0)))
      }
    }),
  options,
)

it.effect.prop(
  "one client never sees what another added",
  [additions],
  ([sent]) =>
    Effect.gen(function* () {
      const connect = yield* start
      const [busy, other] = [yield* connect, yield* connect]
      yield* Effect.forEach(sent, (addition) => busy.request(addition), { concurrency: "unbounded" })
      const { body } = yield* other.request({ _tag: "Add", counter: "views", amount: 1 }, { expect: "Total" })
      assert.strictEqual(body.total, 1n)
    }),
  options,
)
