import { HeapRegion } from "#capnp/internal"
import { assert, it } from "@effect/vitest"
import { Chunk, Context, Effect, Exit, Layer, Option, Schema, SchemaGetter } from "effect"
import { RpcClient } from "effect/rpc"
import { seeded } from "../../../test/support/random.ts"
import { IpcMemory, IpcRpc } from "../src/index.ts"
import { Body } from "../src/internal/rpc/codec/Body.ts"
import { type Message, readMessage, Writer } from "../src/internal/rpc/envelope.ts"
import { inMemory, isFilled } from "./rpcSupport.ts"

const large = new Uint8Array(70_000).fill(1)
const small = Uint8Array.of(2)
const Bytes = Schema.Uint8Array

class Image extends Schema.Class<Image>("Image")({ pixels: Bytes, thumbnail: Schema.optional(Bytes) }) {}
interface Tree {
  readonly bytes: Uint8Array
  readonly children: ReadonlyArray<Tree>
}
const Tree: Schema.Codec<Tree> = Schema.Struct({ bytes: Bytes, children: Schema.Array(Schema.suspend(() => Tree)) })
const Long = Bytes.check(Schema.makeFilter((bytes) => bytes.length > 1000))
const later = SchemaGetter.transformEffect((bytes: Uint8Array) => Effect.as(Effect.sleep(1), bytes))

const shapes: ReadonlyArray<
  readonly [name: string, schema: Schema.Codec<unknown, unknown>, value: unknown, attached: number]
> = [
  ["a small array", Bytes, small, 0],
  ["a class", Image, new Image({ pixels: large, thumbnail: small }), 1],
  ["absent keys", Schema.Struct({ a: Schema.optionalKey(Bytes), b: Schema.optionalKey(Bytes) }), { b: large }, 1],
  ["a union", Schema.Array(Schema.Union([Schema.String, Schema.Null, Bytes])), ["a", large, null, large], 2],
  ["a tuple and a record", Schema.Tuple([Bytes, Schema.Record(Schema.String, Bytes)]), [large, { a: large }], 2],
  ["an option and a chunk", Schema.Option(Schema.Chunk(Bytes)), Option.some(Chunk.make(large)), 1],
  ["a map", Schema.ReadonlyMap(Schema.String, Bytes), new Map([["a", large]]), 1],
  ["a tree", Tree, { bytes: small, children: [{ bytes: large, children: [] }] }, 1],
  ["a failure", Schema.Exit(Schema.Void, Image, Schema.Defect()), Exit.fail(new Image({ pixels: large })), 1],
  ["a checked array", Schema.Struct({ bytes: Long }), { bytes: large }, 1],
  ["a transformation that suspends", Bytes.pipe(Schema.decodeTo(Bytes, { decode: later, encode: later })), large, 1],
  ["a look-alike", Bytes, Uint8Array.of(0xe7, 0x1c, 0x9b, 0x52, 0x0d, 0xa4, 0x6f, 0x38, 9, 0, 0, 0), 1],
]

const codecs = Effect.map(
  Layer.build(Layer.provide(IpcRpc.layerProtocolClient(), IpcMemory.layer())),
  (context) => Context.get(context, RpcClient.Protocol).codecFor,
)

for (const [name, schema, value, attached] of shapes) {
  it.live(`takes the large arrays out of ${name}, and puts them back`, () =>
    Effect.gen(function* () {
      const codec = (yield* codecs)(schema)
      const body = (yield* Schema.encodeEffect(codec)(value)) as Body
      assert.lengthOf(body.attached ?? [], attached)
      assert.isBelow(body.binary!.length, 1000)
      assert.isTrue(Schema.toEquivalence(schema)(yield* Schema.decodeEffect(codec)(body), value))
      body.attached = undefined
      if (attached > 0) assert.strictEqual((yield* Effect.flip(Schema.decodeEffect(codec)(body)))._tag, "SchemaError")
    }),
  )
}

it.live("checks the array that arrived, and not what stood in for it", () =>
  Effect.gen(function* () {
    const codec = (yield* codecs)(Long)
    const body = (yield* Schema.encodeEffect(codec)(large)) as Body
    body.attached = [small]
    assert.strictEqual((yield* Effect.flip(Schema.decodeEffect(codec)(body)))._tag, "SchemaError")
  }),
)

it.live("empties a released array, and leaves a copy and a transferred one alone", () =>
  Effect.gen(function* () {
    const size = 100_000
    const { client } = yield* inMemory({ maxBorrowedBytes: size })
    const first = yield* client.Fill({ size, value: 1 })
    const copy = yield* client.Fill({ size, value: 2 })
    yield* Effect.forEach([first, first, copy], IpcRpc.release)
    assert.lengthOf(first, 0)
    assert.isTrue(isFilled(copy, size, 2))

    const again = yield* client.Fill({ size, value: 3 })
    const moved = new Uint8Array(Reflect.get(again.buffer, "transferToFixedLength").call(again.buffer))
    assert.lengthOf(again, 0)
    yield* IpcRpc.release(again)
    for (let value = 4; value < 8; value++) yield* client.Fill({ size, value })
    assert.isTrue(isFilled(moved, size, 3))
  }),
)

it("reads an envelope back, and throws only a RangeError at a damaged one", () => {
  const random = seeded(8)
  const writer = new Writer()
  const body = (fields: Partial<Body>) => Object.assign(new Body(), fields)
  const expected = { shape: "stream", exit: 1, chunk: 2 ** 52 } as const
  const request: Message = {
    _tag: "Request",
    id: "é",
    tag: "Tag",
    payload: body({ binary: small, fingerprint: 5, json: "[]", mark: 9, expected }),
    headers: [["a", "ü".repeat(70)]],
    isNotification: undefined,
    discard: true,
    traceId: "trace",
    spanId: "span",
    sampled: false,
  }
  for (const message of [
    request,
    { _tag: "Exit", requestId: 2 ** 40, exit: body({ version1: small }) },
    { _tag: "Chunk", requestId: 1, values: body({ json: "é" }) },
    { _tag: "Rpcs", fingerprints: new Map([["Tag", 7]]) },
    { _tag: "Closing", begun: [1, "a"] },
  ] as const) {
    writer.write(message)
    const bytes = new Uint8Array(writer.bytes.subarray(0, writer.end))
    assert.deepStrictEqual(readMessage(HeapRegion.over(Buffer.from(bytes))), message)
    for (let round = 0; round < 2000; round++) {
      const damaged = bytes.slice()
      damaged[random.int(0, Math.min(40, bytes.length - 1))] = random.int(0, 255)
      try {
        readMessage(HeapRegion.over(Buffer.from(damaged).subarray(0, random.int(1, bytes.length))))
      } catch (error) {
        assert.instanceOf(error, RangeError)
      }
    }
  }
})
