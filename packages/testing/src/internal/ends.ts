import type { Pipe } from "#transport"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import type { Connect } from "../PipeConformance.ts"

export interface Ends<P> {
  readonly a: P
  readonly b: P
  /** Closes the Scope of `a` or of `b`. */
  readonly close: (index: 0 | 1, exit?: Exit.Exit<unknown, unknown>) => Effect.Effect<void>
}

export type Open<P = Pipe.BlobPipe> = (options?: Pipe.Options) => Effect.Effect<Ends<P>, unknown, Scope.Scope>

export const opening = <P>(connect: Connect<P>): Open<P> =>
  Effect.fnUntraced(function* (options) {
    const scope = yield* Effect.scope
    const scopes = [yield* Scope.fork(scope), yield* Scope.fork(scope)] as const
    const [a, b] = yield* connect(scopes, { closeTimeout: 200, ...options })
    const close: Ends<P>["close"] = (index, exit = Exit.void) => Scope.close(scopes[index], exit)
    return { a, b, close }
  })
