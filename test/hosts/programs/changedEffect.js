// changedEffect.js NAME. Plays a release of Effect in which the unstable modules have moved.
import assert from "node:assert/strict"
import { registerHooks } from "node:module"

const UNSTABLE = /^effect\/(?:[a-z]|SchemaBinary)/
registerHooks({
  resolve: (specifier, context, next) =>
    UNSTABLE.test(specifier) && !context.parentURL.includes("/node_modules/")
      ? next(`${specifier}Moved`, context)
      : next(specifier, context),
})

const { Effect, Layer } = await import("effect")
const { IpcMemory, IpcRpc } = await import("effect-ipc")

const program = Effect.gen(function* () {
  const { server, connect } = yield* IpcMemory.make()
  const [session] = yield* Effect.all([connect(), server.accept], { concurrency: 2 })
  return session.fastPath
})
const fastPath = await Effect.runPromise(Effect.scoped(program))
const rpc = Effect.runPromise(Effect.scoped(Layer.build(IpcRpc.layerServer(process.argv[2]))))
await assert.rejects(rpc, /could not load effect\/rpc.*peerDependencies/)
console.log(JSON.stringify({ fastPath }))
