// One end is a structured channel, and the other writes and reads its blobs by hand.
import { assert, describe, it } from "@effect/vitest"
import { Effect, Fiber, Stream } from "effect"
import { inflateRawSync } from "node:zlib"
import { resourceCounts } from "../../../../test/support/resources.ts"
import { type Pipe, SocketStream, StructuredChannel } from "../../src/index.ts"
import { tagOf } from "../support/conformance.ts"
import { connectOver } from "../support/connect.ts"
import { fromHex, hex } from "../support/queues.ts"
import { carriers, connectTwoPipes } from "./carriers.ts"
import { answer, ask, assertUsable, Body, bytes, fileWith, fork, note } from "./support.ts"
import { numberIn, openOver, type Options, range, textIn } from "./support.ts"
import { lead, negotiation, NIL, noteBody, TOKEN, UUID, word } from "./wire.ts"

/** An internal message, with `text` of up to 15 bytes, or with no `unexpectedResponse` if that is null. */
const notice = (originating: number, text: string | null = "!") => {
  const pointers = `0800000000000100${originating === 0 ? word(0) : "1000000001000000"}1000000000000100`
  const head = `0000000003000300${word(0)}${word(0)}${word(1)}${pointers}0000000002000000${TOKEN}${word(originating)}`
  if (text === null) return head + word(0)
  const list = `01000000${word((text.length + 1) * 8 + 2).slice(0, 8)}`
  return `${head}0000000000000100${list}${hex(Buffer.from(text.padEnd(16, "\0")))}`
}

/** A blob in hex. After "fd:" it carries a descriptor, and after "socket:" it takes the handles pipe without one. */
type Frame = string

const withRawPeer = (pipes: 1 | 2, options: Options = { token: UUID }, greeting = negotiation) =>
  Effect.gen(function* () {
    const scope = yield* Effect.scope
    const connect = pipes === 1 ? connectOver(SocketStream) : connectTwoPipes
    const [ours, raw]: readonly [Pipe.HandlePipe, Pipe.HandlePipe] = yield* connect([scope, scope], { closeTimeout: 0 })
    const channel = yield* StructuredChannel.make(ours, Body, { checkSchema: false, ...options })
    const file = yield* fileWith("text")
    const write = (...frames: Array<Frame>) =>
      Effect.forEach(frames, (frame) => {
        const [route, text] = frame.includes(":") ? frame.split(":") : ["", frame]
        const blob = text === "" ? undefined : fromHex(text!)
        return route === "" ? raw.send(blob!) : raw.sendHandle({ blob, handle: route === "fd" ? file : undefined })
      })
    yield* write(greeting, ...(pipes === 2 ? [`socket:${greeting}`] : []))
    const read = (count: number) => Effect.replicateEffect(Effect.map(raw.receive, hex), count)
    return { channel, raw, write, read }
  })

describe("The bytes of a structured channel", () => {
  it.live("are Flow-IPC's: the negotiation blob, then metadata and segments", () =>
    Effect.gen(function* () {
      const { channel, write, read } = yield* withRawPeer(1)
      yield* channel.send(note(7))
      yield* write(lead({ id: 1 }), noteBody(8))
      yield* (yield* channel.receive).respond(note(9))
      // The leads are those of a capture of Flow-IPC 2.0.0.
      assert.deepStrictEqual(yield* read(5), [
        "00000000010000000100010000000000",
        "0000000003000300010000000000000001000000000000000000000000000000080000000000010000000000000000000000000000000000" +
          "0000000002000000691415fa15fc48ccbeafb3049fa56683",
        noteBody(7),
        "0000000003000300020000000000000001000000000000000000000000000000080000000000010010000000010000000000000000000000" +
          "0000000002000000691415fa15fc48ccbeafb3049fa566830100000000000000",
        noteBody(9),
      ])
    }),
  )

  it.live("have a description of the type after the negotiation blob, within the same blob", () =>
    Effect.gen(function* () {
      const { read } = yield* withRawPeer(1, { token: UUID, checkSchema: true })
      const greeting = Buffer.from((yield* read(1))[0]!, "hex")
      assert.deepStrictEqual(
        [hex(greeting.subarray(0, 16)), greeting.toString("latin1", 16, 24)],
        [negotiation, "effctipc"],
      )
      const description = greeting.subarray(32, 32 + greeting.readUInt32LE(28))
      assert.deepInclude(JSON.parse(inflateRawSync(description).toString()), { version: 1, name: Body.name })
    }),
  )

  it.live("put a message with a descriptor wholly on the handles pipe, and the descriptor on its lead", () =>
    Effect.gen(function* () {
      const { channel, raw, read } = yield* withRawPeer(2)
      yield* channel.send(bytes(1, 8184), { handle: yield* fileWith("first") })
      yield* channel.send(note(2))
      const frames = yield* Effect.replicateEffect(raw.receiveHandle, 4)
      assert.deepStrictEqual(
        frames.slice(0, 2).map(({ blob }) => hex(blob)),
        [negotiation, lead({ id: 1, segments: 2 })],
      )
      assert.deepStrictEqual(
        frames.map(({ handle }) => handle && textIn(handle)),
        [undefined, "first", undefined, undefined],
      )
      assert.strictEqual(frames[3]!.blob.length, 8192)
      assert.deepStrictEqual(yield* read(3), [negotiation, lead({ id: 2 }), noteBody(2)])
    }),
  )

  it.live("tell of an unexpected response in an internal message, which takes no id", () =>
    Effect.gen(function* () {
      const { channel, write, read } = yield* withRawPeer(1)
      const reports = yield* fork(Stream.runCollect(Stream.take(channel.unexpectedResponses, 2)))
      yield* write(notice(5), lead({ id: 1, originating: 9 }), noteBody(0))
      assert.deepStrictEqual((yield* Fiber.join(reports))[0], { _tag: "Remote", id: 5, text: "!" })
      yield* channel.send(note(0))
      assert.deepStrictEqual((yield* read(3)).slice(1), [notice(1, "message 1"), lead({ id: 1 })])
    }),
  )
})

describe("Two pipes", () => {
  const withFile = (id: number, fields = {}) => [`fd:${lead({ id, ...fields })}`, `socket:${noteBody(id)}`]
  const plain = (id: number) => [lead({ id }), noteBody(id)]

  it.live("hold what overtook a message on the other pipe, a close included", () =>
    Effect.gen(function* () {
      const { channel, raw, write } = yield* withRawPeer(2)
      const all = yield* fork(Stream.runCollect(channel.messages))
      for (const frames of [[...plain(2), ...plain(3)], withFile(1), withFile(5), [...plain(4), ...plain(7)]]) {
        yield* Effect.andThen(write(...frames), Effect.sleep(5))
      }
      yield* write(...withFile(6))
      yield* raw.endSending
      assert.deepStrictEqual((yield* Fiber.join(all)).map(numberIn), range(8).slice(1))
    }),
  )

  it.live("hold what overtook the response to the log-in", () =>
    Effect.gen(function* () {
      const { channel, write } = yield* withRawPeer(2, { logIn: { role: "client" } })
      const loggingIn = yield* fork(channel.request(ask(0)))
      yield* Effect.andThen(write(...withFile(2)), Effect.sleep(5))
      yield* write(lead({ id: 1, originating: 1 }), noteBody(1))
      assert.deepStrictEqual([yield* Fiber.join(loggingIn), yield* channel.receive].map(numberIn), [1, 2])
    }),
  )

  it.live("end when a message is missing for good", () =>
    Effect.gen(function* () {
      for (const frames of [[...plain(2), ...withFile(3)], [...plain(2), ...withFile(2)], plain(2)]) {
        const { channel, raw, write } = yield* withRawPeer(2)
        yield* Effect.andThen(write(...frames), Effect.ignore(raw.endSending))
        assert.include(yield* Effect.flip(channel.receive), { code: 3, detail: "message 1 is missing" })
      }
    }),
  )
})

describe("The log-in", () => {
  const open = openOver(carriers["a socket"])

  it.live("agrees on a new v4 token, with one message each way and nothing else", () =>
    Effect.gen(function* () {
      const tokens = new Set()
      for (const _ of range(2)) {
        const { a, b } = yield* open({ logIn: { role: "client" } }, { logIn: { role: "server", expect: "Ask" } })
        assert.strictEqual(yield* tagOf(b.send(note(0))), "InvalidArgument")
        const loggingIn = yield* fork(a.request(ask(1)))
        const request = yield* b.receive
        for (const end of [a, b]) {
          assert.strictEqual(yield* tagOf(end.send(note(0))), "InvalidArgument")
          assert.isUndefined(yield* end.token)
        }
        yield* request.respond(answer(2))
        assert.strictEqual((yield* Fiber.join(loggingIn)).id, 1)
        assert.match((yield* a.token)!, /^[\da-f]{8}-[\da-f]{4}-4[\da-f]{3}-[89ab][\da-f]{3}-[\da-f]{12}$/)
        assert.strictEqual(yield* b.token, yield* a.token)
        tokens.add(yield* a.token)
        yield* assertUsable(a, b)
      }
      assert.strictEqual(tokens.size, 2)
    }),
  )

  it.live("sends the nil token first, and then the one that it was given", () =>
    Effect.gen(function* () {
      const { channel, write, read } = yield* withRawPeer(1, { logIn: { role: "client" } })
      yield* fork(Effect.andThen(channel.request(note(0)), channel.send(note(0))))
      yield* write(lead({ id: 1, originating: 1 }), noteBody(0))
      const [, first, , second] = yield* read(4)
      assert.deepStrictEqual(
        [first, second, yield* channel.token],
        [lead({ id: 1, token: NIL }), lead({ id: 2 }), UUID],
      )
    }),
  )

  it.live("is left out when both ends have a token, which must be the same", () =>
    Effect.gen(function* () {
      const same = yield* open({ token: UUID }, { token: UUID.toUpperCase() })
      yield* assertUsable(same.a, same.b)
      const { a, b } = yield* open({ token: UUID })
      yield* a.send(note(0))
      assert.strictEqual(yield* tagOf(b.receive), "StructChannelInternalProtocolBadAuth")
    }),
  )
})

describe("What the peer gets wrong ends its channel, with Flow-IPC's code", () => {
  const body = noteBody(0)
  const server: Options = { logIn: { role: "server", expect: "Note" } }
  const withoutToken = lead({ id: 1 }).replace("0800000000000100", word(0))
  const cases: Array<[code: number, cause: string, frames: Array<Frame>, options?: Options, pipes?: 2]> = [
    [0, "no descriptor on the handles pipe", [`socket:${lead({ id: 1 })}`, `socket:${body}`], { token: UUID }, 2],
    [1, "a lead of a descriptor alone", ["fd:"]],
    [1, "a segment of a descriptor alone", [lead({ id: 1 }), "fd:"]],
    [2, "a descriptor on a segment", [`fd:${lead({ id: 1 })}`, `fd:${body}`]],
    [3, "no token", [withoutToken]],
    [3, "id 0", [lead({ id: 0 })]],
    [3, "no segments", [lead({ id: 1, segments: 0 })]],
    [3, "an answer to message 0", [lead({ id: 1, originating: 0 })]],
    [3, "a gap in the ids", [`fd:${lead({ id: 2 })}`, body]],
    [3, "an id again", [lead({ id: 1 }), body, lead({ id: 1 }), body]],
    [3, "an internal message with an id", [notice(1).replace(word(0), word(1))]],
    [3, "an internal message about no message", [notice(0)]],
    [3, "metadata that points outside itself", ["0004000003000300"]],
    [5, "more than maxMessageBytes", [lead({ id: 1, segments: 2 }), body, body], { maxMessageBytes: 40 }],
    [5, "more than maxSegments", [`fd:${lead({ id: 1, segments: 2 ** 40 })}`]],
    [6, "a log-in with a token", [lead({ id: 1 }), body], server],
    [6, "a log-in that is a response", [lead({ id: 1, originating: 1, token: NIL }), body], server],
    [6, "a second log-in", [lead({ id: 1, token: NIL }), body, lead({ id: 2, token: NIL }), body], server],
    [6, "an answer to no log-in", [lead({ id: 1, originating: 1 }), body], { logIn: { role: "client" } }],
    [7, "another token", [`fd:${lead({ id: 1, token: "ff".repeat(16) })}`, body]],
    [8, "an internal message of no known kind", [notice(1, null)]],
    [9, "a log-in of another kind", [lead({ id: 1, token: NIL }), body], { logIn: { role: "server", expect: "Ask" } }],
    [11, "a segment of 12 bytes", [lead({ id: 1 }), body.slice(0, 24)]],
  ]
  // Code 4 is the sender's, and every carrier meets it. Only shared memory can hold a message with no segments (10).
  for (const [code, cause, frames, options, pipes = 1] of cases) {
    it.live(`${code}: ${cause}`, () =>
      Effect.gen(function* () {
        const attempt = Effect.gen(function* () {
          const { channel, write } = yield* withRawPeer(pipes, options)
          yield* write(...frames)
          const end = yield* channel.ended
          assert.include<object>(end, { category: "ipc/transport/struc", code })
          assert.strictEqual(yield* Effect.flip(Stream.runDrain(channel.messages)), end)
          assert.strictEqual(yield* tagOf(channel.send(note(0))), "LowLvlTransportHosedCannotSend")
        }).pipe(Effect.scoped)
        yield* attempt
        const before = resourceCounts()
        yield* attempt
        assert.deepStrictEqual(resourceCounts(), before)
      }),
    )
  }

  it.live("6: an answer to the log-in with no token", () =>
    Effect.gen(function* () {
      const { channel, write } = yield* withRawPeer(1, { logIn: { role: "client" } })
      const loggingIn = yield* fork(Effect.flip(channel.request(ask(0))))
      yield* write(lead({ id: 1, originating: 1, token: NIL }), body)
      assert.include(yield* Fiber.join(loggingIn), { code: 6 })
    }),
  )

  it.live("a version of 0, in either layer; a later one is taken", () =>
    Effect.gen(function* () {
      for (const versions of ["00000100", "01000000", "07000700"]) {
        const { channel, write } = yield* withRawPeer(1, undefined, `0000000001000000${versions}00000000`)
        yield* write(lead({ id: 1 }), body)
        const outcome = yield* Effect.match(channel.receive, {
          onFailure: ({ _tag }) => _tag,
          onSuccess: () => "taken",
        })
        assert.strictEqual(outcome, versions === "07000700" ? "taken" : "ProtocolNegotiationOpposingVerInvalid")
      }
    }),
  )

  it.live("a body with a bad root; a bad pointer further in fails whoever follows it", () =>
    Effect.gen(function* () {
      const { channel, write } = yield* withRawPeer(1)
      const outside = `0000000001000100${word(3)}0000000001000100${word(0)}0104000042000000`
      yield* write(lead({ id: 1 }), outside, lead({ id: 2 }), outside, lead({ id: 3 }), "0004000001000000")
      assert.strictEqual(yield* tagOf((yield* channel.receive).value), "MalformedMessage")
      assert.strictEqual((yield* channel.ended)._tag, "MalformedMessage")
      const reading = channel.handle({ Bytes: (message) => Effect.succeed(message.body.bytes) })
      assert.notStrictEqual(yield* Effect.flip(reading), yield* channel.ended)
    }),
  )
})
