import { native } from "#native"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { Listener, RawSocket } from "./Listener.ts"

export const closeRaw = ({ stream }: RawSocket): void => {
  if (typeof stream === "number") native.close(stream)
  else stream.destroy()
}

/** A door for sockets that are connected already. It yields the way to bring one, and closes those never accepted. */
export const openQueueDoor = Effect.fnUntraced(function* (
  listener: Listener,
): Effect.fn.Return<(socket: RawSocket) => boolean, never, Scope.Scope> {
  const waiting: Array<RawSocket> = []
  let isOpen = true
  yield* Effect.addFinalizer(() =>
    Effect.sync(() => {
      isOpen = false
      waiting.splice(0).forEach(closeRaw)
    }),
  )
  yield* listener.add({ take: () => waiting.shift(), watch: () => {} })
  return (socket) => {
    if (!isOpen) {
      closeRaw(socket)
      return false
    }
    waiting.push(socket)
    listener.knock()
    return true
  }
})
