import type { SessionError } from "#core"
import { Keeper, Lending, lendingArenaOf } from "#shm/internal"
import type { Pipe } from "#transport"
import { inletsOf, type Outlet, outletsOf } from "#transport/internal"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { Options } from "../../IpcRpc.ts"
import type { Session, SessionChannel } from "../../Session.ts"
import { checking, integer } from "../config.ts"
import { scopedArena } from "../memory/lendingMemory.ts"
import type { Message } from "./envelope.ts"
import { Receiver } from "./Receiver.ts"
import { Sender } from "./Sender.ts"

export interface Limits {
  readonly maxMessageBytes: number
  readonly maxBorrowedBytes: number
}

export const limitsOf = (options: Options = {}): Effect.Effect<Limits, SessionError.InvalidConfiguration> =>
  checking(() => ({
    maxMessageBytes: integer("maxMessageBytes", options.maxMessageBytes ?? 2 ** 30, 2 ** 17, 2 ** 32 - 1),
    maxBorrowedBytes: integer("maxBorrowedBytes", options.maxBorrowedBytes ?? 2 ** 28, 0),
  }))

/** A session's channel, carrying RPC messages. */
export interface Wire {
  readonly outlet: Outlet
  readonly receiver: Receiver
  /** Starts at once, so run what it returns. */
  send(message: Message): Effect.Effect<void, Pipe.SendError>
}

export const openWire = Effect.fnUntraced(function* (
  session: Pick<Session, "arena">,
  channel: SessionChannel,
  { maxBorrowedBytes, maxMessageBytes }: Limits,
): Effect.fn.Return<Wire, never, Scope.Scope> {
  const [inlet] = inletsOf(channel)!
  const [outlet] = outletsOf(channel)!
  // Only memfds will do: a named pool can be shrunk under an array that the user still holds.
  const { audience, limit, source } = lendingArenaOf(session.arena) ?? {}
  const memory =
    audience instanceof Lending && source?.named === false
      ? { lending: audience, arena: yield* scopedArena({ audience, limit, resource: outlet.resource }) }
      : undefined
  const keeper = memory && new Keeper(memory.lending.borrowing, maxBorrowedBytes)
  const sender = new Sender(outlet, memory, maxMessageBytes)
  return {
    outlet,
    receiver: new Receiver(inlet, keeper, maxMessageBytes),
    send: (message) => {
      // Loans go back first, so that the answer can reuse their memory.
      keeper?.sweep()
      const sent = sender.send(message)
      keeper?.tidy()
      // Something is likely to come back soon, which is worth spinning for.
      if (inlet.waiters.size > 0) inlet.spin.wait()
      return sent
    },
  }
})
