// What a broken peer can make a link hold.
import { assert, describe, it } from "@effect/vitest"
import { Effect, Scope } from "effect"
import { Holdings } from "#shm/internal"
import { Ring } from "#transport"
import { type Codec, FastCodec, FastLink, type Incoming, type LinkEnd, Outgoing, SKIPPED } from "#transport/link"
import { RpcCodec } from "../../packages/session/src/internal/rpc/frames.ts"
import { TopicCodec } from "../../packages/topic/src/internal/wire.ts"
import { builtInPorts } from "../../packages/transport/src/internal/pipe/portsOf.ts"
import { connectOver } from "../../packages/transport/test/support/connect.ts"
import { until } from "../support/polling.ts"
import { subjects } from "./subjects.ts"

const fastFrame = (type: number, number: number, ...rest: Array<number>) =>
  new Uint8Array(Uint32Array.of(number, type << 16, ...rest).buffer)
const rpcPart = (length: number) => new Uint8Array(Uint32Array.of(0xf1, length, 0, 0).buffer)
const fast = { greeting: [], emptyPart: fastFrame(4, 0), last: fastFrame(1, 0, 0, 0) }

const receiver = (codec: Codec, skipsTooLarge = false) =>
  Effect.gen(function* () {
    const scope = yield* Effect.scope
    const [raw, pipe] = yield* connectOver(Ring)([yield* Scope.fork(scope), yield* Scope.fork(scope)], {})
    const limits = { maxBytes: 65_536, maxParts: Infinity, skipsTooLarge }
    const link = new FastLink(builtInPorts(pipe)!.blobs, codec, { limits, holdings: new Holdings(), lending: "own" })
    const seen = { messages: [] as Array<Incoming>, end: undefined as LinkEnd | undefined }
    link.onMessage({ onMessage: (message) => void seen.messages.push(message), onEnd: (end) => void (seen.end = end) })
    return { link, raw, seen }
  })

describe.each([
  { name: "fast", make: (): Codec => new FastCodec(), ...fast },
  { name: "topic", make: (): Codec => new TopicCodec(), ...fast },
  {
    name: "RPC",
    make: (): Codec => new RpcCodec(),
    greeting: [Buffer.from("eRPC\x01")],
    emptyPart: rpcPart(0),
    last: Uint8Array.of(0),
  },
])("A link with $name frames", ({ emptyPart, greeting, last, make }) => {
  it.live("charges a message for its empty parts, and ends at a flood of them", () =>
    Effect.gen(function* () {
      const { raw, seen } = yield* receiver(make())
      const inParts = (count: number) => [...Array.from({ length: count }, () => emptyPart), last]
      yield* raw.sendAll([...greeting, ...inParts(1000), ...inParts(3000)])
      yield* until(() => seen.end)
      assert.include(seen.end!.message, "maxMessageBytes")
      assert.lengthOf(seen.messages, 1)
      assert.isAtLeast(seen.messages[0]!.cost, 500_000)
    }),
  )
})

it.live("A link that skips a message past its limit goes on with the next", () =>
  Effect.gen(function* () {
    const { raw, seen } = yield* receiver(new FastCodec(), true)
    const part = [fastFrame(4, 40_000), new Uint8Array(40_000)]
    yield* raw.sendAll([...part, ...part, fastFrame(1, 1), ...part, fastFrame(1, 2)])
    yield* until(() => seen.messages.length === 2)
    assert.deepStrictEqual(
      seen.messages.map(({ byteLength, number, signal }) => [signal, number, byteLength]),
      [
        [SKIPPED, 1, 0],
        [0, 2, 40_000],
      ],
    )
  }),
)

it.live("A link cuts off a peer that reads none of the loans that it returns", () =>
  Effect.gen(function* () {
    const { link, raw, seen } = yield* receiver(new TopicCodec())
    const returnLoans = (count: number) => {
      for (let left = count; left > 0; left--) link.lending!.link.returnLoan(0, 1, 0)
    }
    returnLoans(100_000)
    yield* raw.send(fast.last)
    yield* until(() => seen.messages.length === 1)
    assert.isUndefined(seen.end)
    returnLoans(200_000)
    yield* until(() => seen.end)
    assert.include(seen.end!.message, "it does not read what we return")
  }),
)

it.live("A link ends at a message that lends the same bytes until it is larger than its pool", () =>
  Effect.gen(function* () {
    const { connect, open } = new Map(subjects).get("fast frames in a session")!
    const scope = yield* Effect.scope
    const pipes = yield* connect([yield* Scope.fork(scope), yield* Scope.fork(scope)], {})
    const [a, b] = yield* Effect.forEach(pipes, (pipe) => open(pipe, { maxBytes: 2 ** 32, maxParts: 2 ** 20 }))
    let end: LinkEnd | undefined
    b!.link.onMessage({ onMessage: () => assert.fail("it was handed over"), onEnd: (why) => void (end = why) })
    const { bytes, draft, length, parts, start } = a!.pack(new Uint8Array(2 ** 22))
    a!.link.post(new Outgoing(bytes, start, length, Array(2000).fill(parts.at(-2)), draft))
    yield* until(() => end)
    assert.include(end!.message, "larger than the memory that it lies in")
  }),
)
