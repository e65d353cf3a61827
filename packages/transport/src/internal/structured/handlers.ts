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

const repeat = (
  step: Effect.Effect<unknown, unknown, unknown>,
  goOn: () => boolean,
): Effect.Effect<void, unknown, unknown> => Effect.whileLoop({ while: goOn, body: () => step, step: () => {} })

const outcomeOf = (end: ChannelEnd): Exit.Exit<void, ChannelEnd> =>
  end._tag === "ReceivesFinishedCannotReceive" ? Exit.void : Exit.fail(end)

const oneByOne = (mailbox: Mailbox, run: Handler): Effect.Effect<void, unknown, unknown> => {
  let isOver = false
  const step = mailbox.taking(run, (end) => {
    isOver = true
    return outcomeOf(end)
  })
  return repeat(step, () => !isOver)
}

/**
 * A pool that grows only while all its fibers are busy. Handlers that never suspend thus cost no fork, and yet up to
 * `limit` can run at once. It ends when the last has.
 */
const inPool = (mailbox: Mailbox, run: Handler, limit: number): Effect.Effect<void, unknown, unknown> =>
  Effect.scopedWith((scope) => {
    const done = Deferred.makeUnsafe<void, unknown>()
    let workers = 0
    let busy = 0
    const start: Effect.Effect<unknown, never, unknown> = Effect.suspend(() => {
      workers++
      let isOver = false
      const step = mailbox.taking<unknown, unknown, unknown>(
        (message) => {
          const handled = Effect.map(run(message), () => (isOver = workers - --busy > 2) && workers--)
          return ++busy === workers && workers < limit ? Effect.andThen(start, handled) : handled
        },
        (end) => {
          isOver = true
          return --workers > 0 ? Effect.void : Deferred.done(done, outcomeOf(end))
        },
      )
      return repeat(step, () => !isOver).pipe(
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
  if (!(limit >= 1 && Math.floor(limit) === limit)) {
    return invalid(endpoint.resource, "concurrency must be a whole number, 1 or more")
  }
  const byKind = new Map(Object.entries(handlers).filter(([, handler]) => handler !== undefined))
  const run: Handler = (message) => {
    const handled = Effect.suspend(() => byKind.get(message.kind!)!(message))
    return message.needsRelease ? Effect.ensuring(handled, message.release) : handled
  }
  return claiming(endpoint, [...byKind.keys()], (mailbox) =>
    limit === 1 ? oneByOne(mailbox, run) : inPool(mailbox, run, limit),
  ).pipe(
    // A lazy reader throws when it meets a bad pointer, in the middle of a handler.
    Effect.catchDefect((thrown) => (CapnpError.isCapnpError(thrown) ? Effect.fail(thrown) : Effect.die(thrown))),
  )
}
