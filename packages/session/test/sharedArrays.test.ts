import { expect, it } from "@effect/vitest"
import { Cause, Effect, Fiber, Layer, Schema } from "effect"
import { Rpc, RpcClient, RpcGroup, RpcServer } from "effect/rpc"
import { census } from "../../shm/src/internal/index.ts"
import { IpcMemory, IpcRpc, SharedArray } from "../src/index.ts"

const LENGTH = 2 ** 17
const Floats = SharedArray.schema(Float32Array)

const constructors = [
  Int8Array,
  Uint8Array,
  Uint8ClampedArray,
  Int16Array,
  Uint16Array,
  Int32Array,
  Uint32Array,
  Float32Array,
  Float64Array,
  BigInt64Array,
  BigUint64Array,
] as unknown as ReadonlyArray<SharedArray.Constructor<Uint8Array>>
const AnyArray = Schema.Union(
  constructors.map((type) => Schema.Struct({ type: Schema.Literal(type.name), array: SharedArray.schema(type) })),
)

const Service = RpcGroup.make(
  Rpc.make("Keep", { payload: { floats: Floats } }),
  Rpc.make("Mirror", { payload: { any: AnyArray }, success: AnyArray }),
  Rpc.make("Make", { payload: { value: Schema.Number }, success: Floats }),
  Rpc.make("Undeclared", { payload: { floats: Schema.instanceOf(Float32Array) } }),
)

const connect = Effect.fnUntraced(function* (options?: Parameters<typeof IpcMemory.layer>[0]) {
  const kept: Array<Float32Array> = []
  const handlers = Service.toLayer({
    Keep: ({ floats }) => Effect.sync(() => void kept.push(floats)),
    Undeclared: () => Effect.void,
    Mirror: ({ any }) => Effect.succeed(any),
    Make: ({ value }) =>
      Effect.acquireRelease(
        Effect.sync(() => SharedArray.make(Float32Array, LENGTH).fill(value)),
        IpcRpc.release,
      ),
  })
  const server = Layer.provide(RpcServer.layer(Service), [handlers, IpcRpc.layerProtocolServer()])
  const layer = Layer.provide(Layer.merge(server, IpcRpc.layerProtocolClient()), IpcMemory.layer(options))
  return { kept, client: yield* Effect.provideContext(RpcClient.make(Service), yield* Layer.build(layer)) }
})

const bytesOf = ({ buffer, byteLength, byteOffset }: ArrayBufferView) => Buffer.from(buffer, byteOffset, byteLength)
const usage = () => [...census.arenas].find(({ resource }) => resource.includes("shared arrays"))!.usage

it.live("says how to declare a typed array that has no encoding, and names its field", () =>
  Effect.gen(function* () {
    const { client } = yield* connect()
    const cause = yield* Effect.flip(Effect.sandbox(client.Undeclared({ floats: new Float32Array(2) })))
    expect(Cause.pretty(cause)).toMatch(/SharedArray\.schema.*\n.*floats/)
  }),
)

for (const fastPath of [true, false]) {
  it.live(`carries every typed array, shared or not, whole or in part, with fastPath ${fastPath}`, () =>
    Effect.gen(function* () {
      const { client } = yield* connect({ client: { fastPath } })
      for (const type of constructors) {
        const shared = SharedArray.make(type, LENGTH)
        bytesOf(shared).fill("0123456789a")
        for (const array of [
          shared,
          shared.slice(),
          shared.subarray(3, -5),
          shared.subarray(1, 4),
          shared.slice(0, 0),
        ]) {
          const answer = (yield* client.Mirror({ any: { type: type.name, array } })).array
          expect(answer).toBeInstanceOf(type)
          expect(answer.buffer.byteLength).toBe(array.byteLength)
          expect(bytesOf(answer).equals(bytesOf(array))).toBe(true)
        }
      }
    }),
  )
}

it.live("lends a shared array where it lies, copies an ordinary one, and keeps a receiver's writes its own", () =>
  Effect.gen(function* () {
    const { client, kept } = yield* connect()
    const shared = SharedArray.make(Float32Array, LENGTH)
    const ordinary = new Float32Array(LENGTH)
    for (const floats of [shared, shared.subarray(7), ordinary]) yield* client.Keep({ floats })
    shared[7] = ordinary[7] = 1
    expect([kept[0]![7], kept[1]![0], kept[2]![7]]).toEqual([1, 1, 0])
    kept[0]!.fill(9)
    expect([shared[8], kept[1]![1]]).toEqual([0, 0])
    expect([shared, shared.subarray(7), ordinary, kept[0]!].map(SharedArray.isShared)).toEqual([
      true,
      true,
      false,
      false,
    ])
  }),
)

it.live("keeps what was sent whole when the sender releases it, before the call has left or after", () =>
  Effect.gen(function* () {
    const [kept, made] = yield* Effect.scoped(
      Effect.gen(function* () {
        const { client, kept } = yield* connect()
        for (const value of [1, 2, 3]) {
          const floats = SharedArray.make(Float32Array, LENGTH).fill(value)
          const call = yield* Effect.forkChild(client.Keep({ floats }), { startImmediately: true })
          yield* IpcRpc.release(floats)
          expect(floats.length).toBe(0)
          SharedArray.make(Float32Array, LENGTH).fill(-1)
          yield* Fiber.join(call)
        }
        return [kept, yield* Effect.forEach([4, 5, 6], (value) => client.Make({ value }))]
      }),
    )
    for (let round = 0; round < 20; round++) SharedArray.make(Float32Array, LENGTH).fill(-1)
    const summary = [...kept, ...made].map((floats) => [floats.length, ...new Set(floats)])
    expect(summary).toEqual([1, 2, 3, 4, 5, 6].map((value) => [LENGTH, value]))
  }),
)

it.live("gives zeroes in memory that was used before, and stays bounded when arrays are dropped old", () =>
  Effect.gen(function* () {
    const recent: Array<Uint8Array> = []
    for (let round = 0; round < 300; round++) {
      const bytes = SharedArray.make(Uint8Array, 2 ** 22)
      expect([SharedArray.isShared(bytes), bytes[0], bytes.at(-1)]).toEqual([true, 0, 0])
      bytes[0] = bytes[bytes.length - 1] = 1
      recent[round % 8] = bytes
      if (round < 150) yield* Effect.yieldNow
    }
    expect(usage().committed).toBeLessThan(500 * 2 ** 20)
  }),
)

it("refuses a bad length, another type, and bytes that are no whole array", () => {
  for (const length of [-1, 0.5, Number.NaN, 2 ** 52]) {
    expect(() => SharedArray.make(Float64Array, length)).toThrow(RangeError)
  }
  expect(() => Schema.encodeUnknownSync(Floats)(new Int32Array(1))).toThrow("Float32Array")
  expect(() => Schema.decodeSync(Floats)(new Uint8Array(5))).toThrow("5 bytes")
})

it("has a JSON form, for other protocols", () => {
  const json = Schema.fromJsonString(Schema.toCodecJson(Floats))
  expect(Schema.decodeSync(json)(Schema.encodeSync(json)(Float32Array.of(1.5, -2)))).toEqual(Float32Array.of(1.5, -2))
})
