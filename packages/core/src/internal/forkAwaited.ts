import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Scope from "effect/Scope"

/**
 * `Scope.fork`, except that a parent which closes while another fiber is closing the child waits for that to finish.
 * A plain child leaves its parent as it starts to close, and the parent would go on to close what it is flushing through.
 */
export const forkAwaited = (parent: Scope.Scope): Effect.Effect<Scope.Closeable> =>
  Effect.gen(function* () {
    const child = Scope.makeUnsafe()
    const link = Scope.forkUnsafe(parent)
    const closed = Deferred.makeUnsafe<void>()
    yield* Scope.addFinalizerExit(child, (exit) =>
      Effect.andThen(Deferred.succeed(closed, undefined), Scope.close(link, exit)),
    )
    yield* Scope.addFinalizerExit(link, (exit) => Effect.andThen(Scope.close(child, exit), Deferred.await(closed)))
    return child
  }).pipe(Effect.uninterruptible)
