import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"

/** If `make` fails or is interrupted, what it acquired is released at once, and not when the caller's Scope closes. */
export const allOrNothing = <A, E>(make: Effect.Effect<A, E, Scope.Scope>): Effect.Effect<A, E, Scope.Scope> =>
  Effect.uninterruptibleMask((restore) =>
    Effect.flatMap(
      Effect.map(Effect.scope, (outer) => Scope.forkUnsafe(outer)),
      (scope) =>
        Effect.onError(restore(Scope.provide(make, scope)), (cause) => Scope.close(scope, Exit.failCause(cause))),
    ),
  )
