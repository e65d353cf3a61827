import { assert, describe, it } from "@effect/vitest"
import { Effect, Logger, References, Tracer } from "effect"
import { Channel, Ring, SocketStream, StructuredChannel } from "../src/index.ts"
import { uniqueName } from "../../../test/support/resources.ts"
import { Body, note } from "./structured/support.ts"
import { fillUp, opening } from "./support/conformance.ts"
import { connectOver } from "./support/connect.ts"
import { connectEffectQueues, plainCopy } from "./support/custom.ts"
import { connectQueues } from "./support/queues.ts"
import { connectTcp } from "./support/streams.ts"

const nickname = "camera\n1"
const shown = '"camera\\n1" on '
const messageOf = <A, R>(effect: Effect.Effect<A, Error, R>) =>
  Effect.map(Effect.flip(effect), (error) => error.message)

const pipes = {
  "a socket": connectOver(SocketStream),
  "a ring": connectOver(Ring),
  queues: connectQueues("posix"),
  TCP: connectTcp,
  "a user's transport": connectEffectQueues,
}

describe("A nickname", () => {
  for (const [name, connect] of Object.entries(pipes)) {
    it.live(`of ${name} is in its errors, its warning and its span`, () => {
      const logged: Array<string> = []
      const attributes: Array<Tracer.Span["attributes"]> = []
      const tracer = Tracer.make({
        span: (options) => {
          const span = new Tracer.NativeSpan(options)
          attributes.push(span.attributes)
          return span
        },
      })
      return Effect.gen(function* () {
        const { a, close } = yield* opening(connect)({ nickname, closeTimeout: 10 })
        assert.strictEqual(a.nickname, nickname)
        assert.include(yield* messageOf(a.send(new Uint8Array(0))), shown)
        assert.include(yield* messageOf(a.tryReceive), shown)
        yield* fillUp(a, undefined, 64 << 20)
        yield* close(0)
        assert.include(logged[0], shown)
        assert.deepStrictEqual(
          attributes.map((each) => each.get("nickname")),
          [nickname, nickname],
        )
      }).pipe(
        Effect.withTracer(tracer),
        Effect.provide(Logger.layer([Logger.make(({ message }) => logged.push(String(message)))])),
      )
    })
  }

  it.live("is on the logs and spans of a structured channel's handlers", () =>
    Effect.gen(function* () {
      const { a, b } = yield* opening(pipes["a socket"])({ nickname })
      const [sender, receiver] = [yield* StructuredChannel.make(a, Body), yield* StructuredChannel.make(b, Body)]
      yield* Effect.andThen(sender.send(note(1)), sender.endSending())
      const seen: Array<unknown> = []
      const look = Effect.gen(function* () {
        seen.push(
          (yield* Effect.currentSpan).attributes.get("nickname"),
          (yield* References.CurrentLogAnnotations).nickname,
        )
      })
      yield* receiver.handle({ Note: () => Effect.withSpan(look, "note") })
      assert.deepStrictEqual([receiver.nickname, ...seen], [nickname, nickname, nickname])
    }),
  )

  it.live("is in the error of a connect", () =>
    Effect.gen(function* () {
      assert.include(yield* messageOf(SocketStream.connect(uniqueName(), { nickname })), shown)
    }),
  )

  it.live("of a channel or a structured channel is in its errors, whoever made the pipe", () =>
    Effect.gen(function* () {
      for (const copy of [plainCopy, <P>(pipe: P) => pipe]) {
        const { a, b } = yield* opening(pipes["a socket"])()
        const channel = yield* Channel.make({ blobs: copy(a), nickname })
        assert.strictEqual(channel.nickname, nickname)
        assert.include(yield* messageOf(channel.receiveHandle), shown)
        const both = [
          yield* StructuredChannel.make(channel, Body),
          yield* StructuredChannel.make(copy(b), Body, { nickname }),
        ]
        for (const structured of both) {
          assert.include(yield* messageOf(Effect.andThen(structured.endSending(), structured.send(note(1)))), shown)
        }
      }
    }),
  )
})
