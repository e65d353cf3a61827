// Random sequences of what a program does with messages, against a model: a queue, and the arrays that it holds.
import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, References, Schema } from "effect"
import { allSetups } from "../faults/support.ts"
import { fuzzSeed } from "../support/fuzz.ts"
import { collect, fieldsOf, filled, fitting, isFilled, KiB, type Message, MiB, note, open } from "./support.ts"

/** On both sides of: a remembered copy, the slab, the inline frame, a copied field, a blob, and a third of the arena. */
const Size = Schema.Literals([
  0,
  1023,
  1024,
  4000,
  4200,
  32_700,
  32_768,
  32_776,
  65_520,
  65_536,
  300 * KiB,
  2.5 * MiB,
  3 * MiB,
])
const Few = Schema.Int.check(Schema.isBetween({ minimum: 0, maximum: 12 }))
const Afterwards = Schema.Literals(["keep", "drop", "release", "write and release"])
const Action = Schema.TaggedUnion({
  Send: { size: Size },
  Exchange: {
    size: Size,
    by: Schema.Literals(["receive", "handle"]),
    afterwards: Afterwards,
  },
  Request: { size: Size, afterwards: Afterwards },
  Release: { which: Few },
  Write: { which: Few },
  Interrupt: { turns: Few, size: Size },
  Collect: {},
  Close: { first: Schema.Literals(["sender", "receiver"]) },
})

interface Sent {
  readonly number: number
  readonly size: number
}

const play = Effect.fnUntraced(function* (setup: string, actions: ReadonlyArray<typeof Action.Type>) {
  // In the app's arena, whose memory the next session uses again.
  const { visit } = yield* open(setup, { arenaLimit: 8 * MiB })
  let ends = yield* visit("app")
  const queue: Array<Sent> = []
  const sends: Array<Fiber.Fiber<void, unknown>> = []
  const held: Array<Sent & { readonly bytes: Uint8Array; readonly release: Effect.Effect<void> }> = []
  let lastNumber = 0

  const send = Effect.fnUntraced(function* (size: number) {
    const sent = { number: ++lastNumber, size: fitting(setup, size) }
    queue.push(sent)
    sends.push(yield* Effect.forkChild(ends.sender.send(note(sent.number, sent.size)), { startImmediately: true }))
  })
  const took = (message: Message, expected: Sent, afterwards: string) => {
    const { bytes, number } = fieldsOf(message)
    expect([number, isFilled(bytes, expected.size, number)]).toEqual([expected.number, true])
    if (afterwards === "keep") held.push({ ...expected, bytes, release: message.release })
    if (afterwards === "write and release") bytes.fill(0xff)
    return afterwards.endsWith("release") ? message.release : Effect.void
  }
  const drain = Effect.fnUntraced(function* (by: string, afterwards: string) {
    const take = (message: Message) => took(message, queue.shift()!, afterwards)
    if (by === "receive") {
      while (queue.length > 0) yield* Effect.flatMap(ends.receiver.receive, take)
    } else if (queue.length > 0) {
      const untilEmpty = (message: Message) =>
        Effect.andThen(take(message), queue.length > 0 ? Effect.void : Effect.fail("empty"))
      expect(yield* Effect.flip(ends.receiver.handle({ Note: untilEmpty }))).toBe("empty")
    }
    yield* Fiber.joinAll(sends.splice(0))
  })

  for (const action of actions) {
    if (action._tag === "Send" || action._tag === "Exchange") yield* send(action.size)
    if (action._tag === "Exchange") yield* drain(action.by, action.afterwards)
    if (action._tag === "Request") {
      yield* drain("receive", "drop")
      const answer = { number: ++lastNumber, size: fitting(setup, action.size) }
      const responding = Effect.flatMap(ends.sender.receive, (ask) => ask.respond(note(answer.number, answer.size)))
      const [response] = yield* Effect.all([ends.receiver.request(note(0, 0)), responding], { concurrency: 2 })
      yield* took(response, answer, action.afterwards)
    }
    if (action._tag === "Release" && held.length > 0) yield* held.splice(action.which % held.length, 1)[0]!.release
    if (action._tag === "Write" && held.length > 0) {
      const [written] = held.splice(action.which % held.length, 1)
      written!.bytes.set(filled(written!.size, ++lastNumber))
      held.push({ ...written!, number: lastNumber })
    }
    if (action._tag === "Interrupt") {
      const step = Effect.uninterruptibleMask((restore) =>
        Effect.flatMap(restore(ends.receiver.receive), (message) => took(message, queue.shift()!, "keep")),
      )
      // Each round starts one step later, so that between them they are cut at every step.
      for (let lead = 0; lead < 7; lead++) {
        yield* Effect.andThen(send(lead === 0 ? action.size : 8), Effect.sleep(1))
        const loop = Effect.andThen(
          Effect.replicateEffect(
            Effect.sync(() => {}),
            lead,
          ),
          Effect.forever(step, { disableYield: true }),
        )
        const fiber = yield* Effect.forkChild(Effect.provideService(loop, References.MaxOpsBeforeYield, 7), {
          startImmediately: true,
        })
        yield* Effect.replicateEffect(Effect.yieldNow, action.turns % 3)
        yield* Fiber.interrupt(fiber)
      }
    }
    if (action._tag === "Collect") yield* collect
    if (action._tag === "Close") {
      // What a classic app pool's session never read stays allocated, so it is read first.
      yield* drain("handle", "keep")
      const closes = [ends.closeSender, ends.closeReceiver]
      yield* Effect.all(action.first === "sender" ? closes : closes.toReversed())
      ends = yield* visit("app")
    }
    for (const { bytes, number, size } of held) expect(isFilled(bytes, size, number), `array ${number}`).toBe(true)
  }
  yield* drain("receive", "drop")
})

describe.each(allSetups)("On %s", (setup) => {
  it.live.prop(
    "messages arrive in order, and every array that is held stays whole",
    [Schema.Array(Action).check(Schema.isMinLength(12), Schema.isMaxLength(30))],
    ([actions]) => Effect.scoped(play(setup, actions)),
    { arbitrary: { seed: fuzzSeed + allSetups.indexOf(setup), runs: setup.startsWith("ring") ? 6 : 2 } },
  )
})
