import * as Flag from "effect/cli/Flag"
import * as Effect from "effect/Effect"

/** Loaded on demand, because it brings in capnp-ts. */
export const compiler: Effect.Effect<typeof import("#capnp/compiler")> = Effect.promise(() => import("#capnp/compiler"))

export const importPaths: Flag.Flag<ReadonlyArray<string>> = Flag.String("import-path").pipe(
  Flag.withAlias("I"),
  Flag.withMetavar("DIR"),
  Flag.withDescription('Where to look for imports that start with "/". Can be repeated'),
  Flag.atLeast(0),
)

export const toggle = (name: string, description: string): Flag.Flag<boolean> =>
  Flag.Boolean(name).pipe(Flag.withDescription(description), Flag.withDefault(false))
