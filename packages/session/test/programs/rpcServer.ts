import { Effect, Layer } from "effect"
import { IpcRpc } from "../../src/index.ts"
import { serverLayer } from "../rpcSupport.ts"

const say = (event: string) => console.log(JSON.stringify(event))
const server = Layer.provide(serverLayer(say), IpcRpc.layerServer(JSON.parse(process.argv[2]!)))
Effect.runFork(
  Effect.provide(
    Effect.suspend(() => (say("ready"), Effect.never)),
    server,
  ),
)
