import type { SystemError } from "#core"
import { adoptUnless, type Unowned } from "#core/internal"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import * as Semaphore from "effect/Semaphore"
import type { Acceptor, Connection } from "../../Pipe.ts"
import type { Adopt, Listener } from "./Listener.ts"

/** An acceptor's `accept`. A connection that was opened for an interrupted caller waits for the next. */
export const acceptFrom = Effect.fnUntraced(function* (
  listener: Listener<number>,
  open: Adopt<Connection, SystemError, Scope.Scope, number>,
): Effect.fn.Return<Acceptor["accept"], never, Scope.Scope> {
  const opened: Array<Unowned<Connection>> = []
  const opening = Semaphore.makeUnsafe(1)

  const openNext = listener.accept(
    Effect.fnUntraced(function* (socket) {
      const scope = yield* Scope.make()
      const value = yield* Effect.onError(Scope.provide(open(socket), scope), (cause) =>
        Scope.close(scope, Exit.failCause(cause)),
      )
      opened.push({ value, scope })
      if (isClosed) yield* closeUnowned
    }),
  )
  const closeUnowned = Effect.suspend(() =>
    Effect.forEach(opened.splice(0), ({ scope }) => Scope.close(scope, Exit.void)),
  )
  let isClosed = false
  yield* Effect.addFinalizer(() => {
    isClosed = true
    return closeUnowned
  })

  const oneIsOpen = opening.withPermit(Effect.suspend(() => (opened.length > 0 ? Effect.void : openNext)))
  return adoptUnless(
    () => (opened.length > 0 ? undefined : oneIsOpen),
    () => opened.shift()!,
  )
})
