import * as Flag from "effect/cli/Flag"
import * as Option from "effect/Option"

export const importPaths: Flag.Flag<ReadonlyArray<string>> = Flag.String("import-path").pipe(
  Flag.withAlias("I"),
  Flag.withMetavar("DIR"),
  Flag.withDescription('Where to look for imports that start with "/". Can be repeated'),
  Flag.atLeast(0),
)

export const toggle = (name: string, description: string): Flag.Flag<boolean> =>
  Flag.Boolean(name).pipe(Flag.withDescription(description), Flag.withDefault(false))

export const optional = <A>(flag: Flag.Flag<A>, description: string): Flag.Flag<A | undefined> =>
  flag.pipe(Flag.withDescription(description), Flag.optional, Flag.map(Option.getOrUndefined))

export const limit = (name: string, description: string): Flag.Flag<number | undefined> =>
  optional(
    Flag.filter(
      Flag.Int(name),
      (value) => value >= 0,
      () => "0 or more",
    ),
    description,
  )
