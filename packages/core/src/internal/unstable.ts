import * as Effect from "effect/Effect"
import { createRequire } from "node:module"
import { fileURLToPath } from "node:url"

/**
 * Loads, on first use, a part of Effect which is marked unstable, or a module of ours that imports one. A release of
 * Effect that changes the part then breaks what uses it, and not the import of this package. With `resolve`, which
 * gives the module's URL, the first use also works under `Effect.runSync`.
 */
export const loadOnUse = <Module>(
  part: string,
  load: () => Promise<Module>,
  resolve?: () => string,
): Effect.Effect<Module> => {
  let loaded: Module | undefined
  const failed = (cause: unknown): never => {
    const remedy = "Install a version of effect that is within effect-ipc's peerDependencies"
    throw new Error(`effect-ipc could not load ${part}, which Effect may change in a minor release. ${remedy}`, {
      cause,
    })
  }
  const first = Effect.promise(async () => (loaded = await load().catch(failed)))
  return Effect.withFiber(({ cache }) => {
    if (loaded === undefined && resolve !== undefined && cache.scheduler.executionMode === "sync") {
      const url = resolve()
      loaded = createRequire(url)(fileURLToPath(url)) as Module
    }
    return loaded === undefined ? first : Effect.succeed(loaded)
  })
}
