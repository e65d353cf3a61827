// A service as the README writes it. Both ends turn each message but the greeting into a plain value.
import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import { Capnp, Session, SessionServer, StructuredChannel } from "effect-ipc"
import { check } from "../harness.ts"
import { checkAnswer, type Client, greet, NAME, type Service } from "./service.ts"
import { shapes } from "./shapes.ts"

const Greeter = Capnp.fromSchema(
  Schema.TaggedUnion({ Greet: { name: Schema.String }, Greeting: { text: Schema.String } }),
)

const unionOf = (shape: keyof typeof shapes) => {
  // The other fields are only passed along, so the types need not know them.
  const fields: { readonly id: typeof Schema.Int } = { id: Schema.Int, ...shapes[shape].fields }
  return Capnp.fromSchema(Schema.TaggedUnion({ Ask: fields, Answer: fields }))
}

const clientOf = (request: (id: number) => Effect.Effect<void, unknown>): Client => ({
  call: (id) => Effect.runPromise(request(id)),
  inTurn: Effect.fnUntraced(function* (count, isPaced) {
    const samples = new Float64Array(count)
    for (let id = 0; id < count; id++) {
      if (isPaced) yield* Effect.sleep(1)
      const start = performance.now()
      yield* request(id)
      samples[id] = (performance.now() - start) * 1000
    }
    return samples
  }),
})

export const overChannel: Service = {
  serve: Effect.fnUntraced(function* (ready, shape, name) {
    const Body = shape === "greeting" ? undefined : unionOf(shape)
    const sessions = yield* SessionServer.make(name)
    yield* ready
    return yield* sessions.serve(
      Effect.fnUntraced(function* (session) {
        if (Body === undefined) {
          const channel = yield* StructuredChannel.make(yield* session.channel, Greeter)
          return yield* channel.handle({
            Greet: (message) => message.respond({ _tag: "Greeting", text: greet(message.body.name) }),
          })
        }
        const channel = yield* StructuredChannel.make(yield* session.channel, Body)
        return yield* channel.handle({
          Ask: (message) =>
            Effect.flatMap(message.value, (ask) => message.respond({ ...ask, _tag: "Answer", id: ask.id + 1 })),
        })
      }),
    )
  }),

  connect: Effect.fnUntraced(function* (shape, name) {
    const pipe = yield* (yield* Session.connect(name)).channel
    if (shape === "greeting") {
      const channel = yield* StructuredChannel.make(pipe, Greeter)
      const expected = greet(NAME)
      return clientOf(() =>
        Effect.map(channel.request({ _tag: "Greet", name: NAME }, { expect: "Greeting" }), ({ body }) =>
          check(body.text === expected, "a greeting"),
        ),
      )
    }
    const channel = yield* StructuredChannel.make(pipe, unionOf(shape))
    const { sample } = shapes[shape]
    return clientOf((id) =>
      Effect.flatMap(channel.request({ _tag: "Ask", id, ...sample }, { expect: "Answer" }), (reply) =>
        Effect.map(reply.value, (answer) => checkAnswer(shape, id, answer)),
      ),
    )
  }),
}
