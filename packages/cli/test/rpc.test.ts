import { expect, it } from "@effect/vitest"
import { IpcRpc } from "#session"
import { Effect, Layer, Schema, Stream } from "effect"
import { Rpc, RpcGroup, RpcServer } from "effect/rpc"
import { start, userNode } from "../../../test/support/child.ts"
import { until } from "../../../test/support/polling.ts"
import { hasHistory, withReleasedPackage } from "../../../test/support/released.ts"
import { temporaryFolder } from "../../../test/support/resources.ts"
import { bin, longTimeout, run } from "./support.ts"

class NoUser extends Schema.TaggedError<NoUser>()("NoUser", { id: Schema.Int }) {}

const User = Schema.Struct({ name: Schema.String, since: Schema.Date, photo: Schema.Uint8Array, visits: Schema.BigInt })
const Users = RpcGroup.make(
  Rpc.make("Get", { payload: { id: Schema.Int }, success: User, error: NoUser }),
  Rpc.make("Count", { payload: { to: Schema.Int }, success: Schema.Int, error: NoUser, stream: true }),
  Rpc.make("Watch", { success: Schema.Any, stream: true }),
  Rpc.make("Crash"),
)

const serve = Effect.gen(function* () {
  const runDirectory = yield* temporaryFolder
  const watches = { begun: 0, ended: 0 }
  const ada = { name: "Ada\u009b", since: new Date(0), photo: new Uint8Array(90_000), visits: 2n ** 60n }
  const handlers = Users.toLayer({
    Get: ({ id }) => (id === 1 ? Effect.succeed(ada) : Effect.fail(new NoUser({ id }))),
    Count: ({ to }) => Stream.concat(Stream.rechunk(Stream.range(1, to), 2), Stream.fail(new NoUser({ id: to }))),
    Watch: () =>
      Stream.fromEffect(Effect.sync(() => ++watches.begun)).pipe(
        Stream.concat(Stream.never),
        Stream.ensuring(Effect.sync(() => watches.ended++)),
      ),
    Crash: () => Effect.die(new Error("out of\ntea")),
  })
  yield* Layer.build(
    Layer.provide(RpcServer.layer(Users), [handlers, IpcRpc.layerServer({ name: "users", runDirectory })]),
  )
  const args = (...words: Array<string>) => ["rpc", "users", ...words, "--run-directory", runDirectory, "--json"]
  return { args, watches }
})

const failed = (text: string) => ({
  status: 1,
  stdout: "",
  stderr: expect.stringMatching(new RegExp(`^.*${text}.*\n$`)),
})

it.live(
  "lists RPCs, and prints a result, a stream's items, a typed error or a defect",
  () =>
    Effect.gen(function* () {
      const { args } = yield* serve
      expect((yield* run(args())).stdout).toBe('{"rpcs":["Get","Count","Watch","Crash"]}\n')
      const found = yield* run(args("Get", "-"), { input: '{"id": 1}' })
      expect(found.stdout).not.toContain("\u009b")
      expect([found.status, JSON.parse(found.stdout)]).toEqual([
        0,
        { name: "Ada\u009b", since: "1970-01-01T00:00:00.000Z", photo: "A".repeat(120_000), visits: String(2n ** 60n) },
      ])
      const counted = { status: 1, stdout: '1\n2\n3\n{"_tag":"NoUser","id":3}\n', stderr: "" }
      expect(yield* run(args("Count", '{"to": 3}'))).toEqual(counted)
      expect(yield* run(args("Crash"))).toEqual(failed('"Crash" died: out of tea'))
      expect(yield* run(args("Get", '{"id": "1"}'))).toEqual(failed("Expected number.*id"))
      expect(yield* run(args("Put"))).toEqual(failed('no RPC "Put". It has: Get, Count'))
    }),
  longTimeout.timeout,
)

it.live("runs a stream's handler once, and interrupts it on Ctrl-C", () =>
  Effect.gen(function* () {
    const { args, watches } = yield* serve
    const command = yield* start(userNode, [bin, ...args("Watch")])
    expect(yield* command.next).toBe(1)
    yield* command.kill("SIGINT")
    yield* until(() => watches.ended > 0)
    expect(watches).toEqual({ begun: 1, ended: 1 })
  }),
)

it.live.skipIf(!hasHistory())(
  "sends no call to a released server, whose answers it could not read",
  () =>
    Effect.gen(function* () {
      const runDirectory = yield* temporaryFolder
      const url = new URL("programs/releasedRpcServer.mjs", import.meta.url)
      const server = yield* start(process.execPath, [
        yield* Effect.promise(() => withReleasedPackage(url, "5390a6a")),
        runDirectory,
      ])
      yield* server.next
      expect(yield* run(["rpc", "old", "Ping", "--run-directory", runDirectory])).toEqual(failed("0.3 or later"))
    }),
  longTimeout.timeout,
)
