// Random calls over IpcRpc and over Effect's own socket protocol give the same results, in the same order.
import * as NodeSocket from "@effect/platform-node/NodeSocket"
import * as NodeSocketServer from "@effect/platform-node/NodeSocketServer"
import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Layer, Schema, Stream } from "effect"
import { Rpc, RpcClient, RpcGroup, RpcSerialization, RpcServer } from "effect/rpc"
import { IpcRpc } from "effect-ipc"
import { createHash } from "node:crypto"
import { stage } from "../faults/support.ts"
import { fuzzSeed } from "../support/fuzz.ts"
import { uniqueName } from "../support/resources.ts"
import { KiB, MiB } from "./support.ts"

const Size = Schema.Literals([0, 12, 4000, 4200, 65_400, 65_535, 65_536, 300 * KiB, MiB])
const Call = Schema.Struct({
  kind: Schema.Literals(["Get", "Fail", "Watch"]),
  sent: Size,
  wanted: Size,
  /** Whether the caller waits for all calls so far before it makes the next. */
  waits: Schema.Boolean,
})

const payload = { number: Schema.Int, bytes: Schema.Uint8Array, wanted: Schema.Int }
const Api = RpcGroup.make(
  Rpc.make("Get", { payload, success: Schema.Uint8Array }),
  Rpc.make("Fail", { payload, error: Schema.Uint8Array }),
  Rpc.make("Watch", { payload, success: Schema.Uint8Array, stream: true }),
)

const digest = (bytes: Uint8Array) => `${bytes.length} ${createHash("md5").update(bytes).digest("hex")}`

/** Both sides fill one scratch buffer each, and keep every array until the end. */
const run = Effect.fnUntraced(function* (
  calls: ReadonlyArray<typeof Call.Type>,
  server: Layer.Layer<RpcServer.Protocol, unknown>,
  protocol: Layer.Layer<RpcClient.Protocol, unknown>,
) {
  const [ofClient, ofServer] = [new Uint8Array(MiB), new Uint8Array(MiB)]
  const requests: Array<Uint8Array> = []
  const order: Array<number> = []
  const answer = ({ bytes, number, wanted }: { bytes: Uint8Array; number: number; wanted: number }) => {
    requests.push(bytes)
    order.push(number)
    return Effect.sync(() => ofServer.subarray(0, wanted).fill(100 + number))
  }
  const handlers = Api.toLayer({
    Get: answer,
    Fail: (request) => Effect.flip(answer(request)),
    Watch: (request) => Stream.take(Stream.fromEffectRepeat(Effect.map(answer(request), (bytes) => bytes.slice())), 3),
  })
  yield* Layer.build(Layer.provide(RpcServer.layer(Api), [handlers, server]))
  const client = yield* Effect.provideContext(RpcClient.make(Api), yield* Layer.build(protocol))
  const fibers: Array<Fiber.Fiber<ReadonlyArray<Uint8Array>, unknown>> = []
  for (const [number, { kind, sent, waits, wanted }] of calls.entries()) {
    const request = { number, wanted, bytes: ofClient.subarray(0, sent).fill(number) }
    const call = {
      Get: () => Effect.map(client.Get(request), (bytes) => [bytes]),
      Fail: () => Effect.map(Effect.flip(client.Fail(request)), (bytes) => [bytes as Uint8Array]),
      Watch: () => Stream.runCollect(client.Watch({ ...request, bytes: request.bytes.slice() })),
    }[kind]()
    fibers.push(yield* Effect.forkChild(call, { startImmediately: true }))
    // RpcClient sends a stream's request from a fiber of its own.
    if (waits || kind === "Watch") yield* Fiber.joinAll(fibers)
  }
  const results = yield* Fiber.joinAll(fibers)
  return { order, requests: requests.map(digest), results: results.map((arrays) => arrays.map(digest)) }
}, Effect.scoped)

const overSocket = (calls: ReadonlyArray<typeof Call.Type>) => {
  const address = { path: `\0${uniqueName()}` }
  const serialization = RpcSerialization.layerSchemaBinary()
  return run(
    calls,
    Layer.provide(RpcServer.layerProtocolSocketServer, [serialization, NodeSocketServer.layer(address)]),
    Layer.provide(RpcClient.layerProtocolSocket(), [serialization, NodeSocket.layerNet(address)]),
  )
}

describe.each(["ring/heap", "socket/heap", "bipc-mq/classic", "ring/jemalloc"])("On %s", (setup) => {
  it.live.prop(
    "RPC gives what it gives over Effect's socket protocol",
    [Schema.Array(Call).check(Schema.isMinLength(6), Schema.isMaxLength(16))],
    ([calls]) =>
      Effect.gen(function* () {
        const { app, fastPath } = yield* stage(setup)
        const options = { fastPath, arenaLimit: 4 * MiB }
        const ours = yield* run(calls, IpcRpc.layerServer(app, options), IpcRpc.layerClient(app, options))
        expect(ours).toEqual(yield* overSocket(calls))
        expect(ours.order).toEqual([...calls.keys()])
      }).pipe(Effect.scoped),
    { arbitrary: { seed: fuzzSeed, runs: setup === "ring/heap" ? 12 : 3 } },
  )
})
