import * as Effect from "effect/Effect"

/**
 * Loads, on first use, a module of ours that imports a part of Effect which is marked unstable. A release of Effect
 * that changes the part then breaks what uses it, and not the import of this package.
 */
export const loadOnUse = <Module>(part: string, load: () => Promise<Module>): Effect.Effect<Module> => {
  let loaded: Module | undefined
  const failed = (cause: unknown): never => {
    const remedy = "Install a version of effect that is within effect-ipc's peerDependencies"
    throw new Error(`effect-ipc could not load ${part}, which Effect may change in a minor release. ${remedy}`, {
      cause,
    })
  }
  const first = Effect.promise(async () => (loaded = await load().catch(failed)))
  return Effect.suspend(() => (loaded === undefined ? first : Effect.succeed(loaded)))
}
