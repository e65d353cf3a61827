import * as Data from "effect/Data"
import * as Effect from "effect/Effect"
import { getSystemErrorMap } from "node:util"

/** Why a command stops, in one line that is safe to print. */
export class Failure extends Data.TaggedError("Failure")<{ readonly message: string }> {}

/** What `node:fs` or `node:net` threw, without the path, which it does not escape. */
export const reasonOf = (thrown: unknown): string => {
  const { errno = 0, message } = thrown as NodeJS.ErrnoException
  return getSystemErrorMap().get(errno)?.[1] ?? message
}

/** Loads a command's heavy modules. That fails if one of them is missing. */
export const load = <Module>(importing: () => Promise<Module>): Effect.Effect<Module, Failure> =>
  Effect.tryPromise({ try: importing, catch: (thrown) => new Failure({ message: (thrown as Error).message }) })
