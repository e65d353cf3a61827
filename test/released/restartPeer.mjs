// An RPC server that is replaced, or its busy client. It runs with a released package and with ours, as any user.
import { Effect, Fiber, Layer, Schedule, Schema } from "effect"
import { Rpc, RpcClient, RpcGroup, RpcServer } from "effect/rpc"
import { App, IpcRpc } from "effect-ipc"
import { writeSync } from "node:fs"

const { app: fields, gid, role, uid } = JSON.parse(process.env.PEER)
const print = (value) => writeSync(1, `${JSON.stringify(value)}\n`)
const Api = RpcGroup.make(Rpc.make("Work", { payload: { id: Schema.Number }, success: Schema.Number }))

// The other user may be unable to read this checkout, and RPC is loaded by the first Layer.
await Effect.runPromiseExit(Effect.scoped(Layer.build(IpcRpc.layerProtocolClient())))
if (uid !== undefined) {
  process.setgid(gid)
  process.setuid(uid)
}
const app = App.server(fields)

/** Prints each call that it begins, and ends with its input. */
const server = () =>
  RpcServer.layer(Api).pipe(
    IpcRpc.drainOnShutdown?.("30 seconds") ?? ((layer) => layer),
    Layer.provide(Api.toLayer({ Work: ({ id }) => (print(id), Effect.as(Effect.sleep(20), id)) })),
    Layer.provide(IpcRpc.layerServer(app, { waitForName: true })),
    Layer.launch,
  )

let isStopping = false

/** Prints the fate of every call, once its input has ended. */
const client = () =>
  Effect.gen(function* () {
    const api = yield* RpcClient.make(Api)
    const fates = { answered: [], didNotRun: [], mayHaveRun: [] }
    let lastId = 0
    const caller = Effect.gen(function* () {
      while (!isStopping) {
        const id = ++lastId
        yield* Effect.matchEffect(api.Work({ id }), {
          onSuccess: (answer) => Effect.sync(() => fates.answered.push(answer)),
          onFailure: (error) => (
            fates[IpcRpc.didNotRun?.(error) ? "didNotRun" : "mayHaveRun"].push(id),
            Effect.sleep(5)
          ),
        })
      }
    })
    yield* Effect.replicateEffect(caller, 8, { concurrency: "unbounded" })
    print(fates)
  }).pipe(
    Effect.scoped,
    Effect.provide(IpcRpc.layerClient(app, { waitForServer: true, reconnect: Schedule.spaced(20) })),
  )

const fiber = Effect.runFork(Effect.tapError(role === "server" ? server() : client(), Effect.logError))
process.stdin.resume().on("end", () => {
  isStopping = true
  if (role === "server") Effect.runFork(Fiber.interrupt(fiber))
})
