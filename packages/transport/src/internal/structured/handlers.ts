import { CapnpError } from "#capnp"
import { kindsOf, unknownTag } from "#capnp/internal"
import type { TransportError } from "#core"
import { quote } from "#core/internal"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { ChannelEnd } from "../../StructuredChannel.ts"
import { invalid } from "../pipe/options.ts"
import type { Endpoint } from "./Endpoint.ts"
import type { Mailbox } from "./Mailbox.ts"
import type { Received } from "./Received.ts"

export type Handler = (message: Received) => Effect.Effect<unknown, unknown, unknown>

/** Runs `use` with the only mailbox that gets messages of these kinds. */
export const claiming = <A, E, R>(
  { inbox, resource, type }: Endpoint,
  kinds: ReadonlyArray<string>,
  use: (mailbox: Mailbox) => Effect.Effect<A, E, R>,
): Effect.Effect<A, E | TransportError.InvalidArgument, R> =>
  Effect.acquireUseRelease(
    Effect.suspend(() => {
      const unknown = kinds.find((kind) => kind !== unknownTag && !kindsOf(type).includes(kind))
      if (unknown !== undefined) return invalid(resource, `${type.name} has no kind ${quote(unknown)}`)
      const claimed = inbox.claim(kinds)
      return typeof claimed === "string"
        ? invalid(resource, `another fiber is taking the messages of kind ${quote(claimed)}`)
        : Effect.succeed(claimed)
    }),
    use,
    (mailbox) => Effect.sync(() => inbox.unclaim(mailbox)),
  )

/** Marks the channel's own end, which a handler's error of the same kind must not be taken for. */
const isEndOf = ({ inbox }: Endpoint, error: unknown): boolean => error === inbox.end

const repeat = (
  step: Effect.Effect<unknown, unknown, unknown>,
  goOn: () => boolean,
): Effect.Effect<void, unknown, unknown> => Effect.whileLoop({ while: goOn, body: () => step, step: () => {} })

/**
 * A pool that grows only while all its fibers are busy. Handlers that never suspend thus cost no fork, and yet up to
 * `limit` can run at once. It ends when the last has.
 */
const inPool = (
  endpoint: Endpoint,
  mailbox: Mailbox,
  run: Handler,
  limit: number,
): Effect.Effect<void, unknown, unknown> =>
  Effect.scopedWith((scope) => {
    const done = Deferred.makeUnsafe<void, unknown>()
    let workers = 0
    let busy = 0
    const start: Effect.Effect<unknown, never, unknown> = Effect.suspend(() => {
      workers++
      let isSpare = false
      const step = mailbox.taking((message) => {
        const handled = Effect.map(run(message), () => (isSpare = workers - --busy > 2) && workers--)
        return ++busy === workers && workers < limit ? Effect.andThen(start, handled) : handled
      })
      return repeat(step, () => !isSpare).pipe(
        Effect.catchIf(
          (error) => isEndOf(endpoint, error) && --workers > 0,
          () => Effect.void,
        ),
        Effect.catchCause((cause) => Deferred.done(done, Exit.failCause(cause))),
        Effect.forkIn(scope),
      )
    })
    return Effect.andThen(start, Deferred.await(done))
  })

export const handle = (
  endpoint: Endpoint,
  handlers: Readonly<Record<string, Handler | undefined>>,
  concurrency: number | "unbounded",
): Effect.Effect<void, unknown, unknown> => {
  const limit = concurrency === "unbounded" ? Infinity : concurrency
  if (!(limit >= 1)) return invalid(endpoint.resource, "concurrency must be 1 or more")
  const byKind = new Map(Object.entries(handlers).filter(([, handler]) => handler !== undefined))
  const run: Handler = (message) => {
    const handled = Effect.suspend(() => byKind.get(message.kind!)!(message))
    return message.needsRelease ? Effect.ensuring(handled, message.release) : handled
  }
  return claiming(endpoint, [...byKind.keys()], (mailbox) =>
    limit === 1 ? repeat(mailbox.taking(run), () => true) : inPool(endpoint, mailbox, run, limit),
  ).pipe(
    Effect.catchIf(
      (error) => isEndOf(endpoint, error) && (error as ChannelEnd)._tag === "ReceivesFinishedCannotReceive",
      () => Effect.void,
    ),
    // A lazy reader throws when it meets a bad pointer, in the middle of a handler.
    Effect.catchDefect((thrown) => (CapnpError.isCapnpError(thrown) ? Effect.fail(thrown) : Effect.die(thrown))),
  )
}
