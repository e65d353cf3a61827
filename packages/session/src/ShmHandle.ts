/**
 * A lent object as a field of a message, in Flow-IPC's `ShmHandle` struct.
 *
 * @example
 * ```ts
 * import { Effect, Schema } from "effect"
 * import { Capnp, Layout, type Session, ShmHandle, StructuredChannel } from "effect-ipc"
 *
 * const Body = Capnp.fromSchema(Schema.TaggedUnion({ Share: { samples: ShmHandle.ShmHandle } }))
 * const Samples = Layout.vector(Layout.float64)
 *
 * const lender = Effect.fn(function* (session: Session.Session) {
 *   const channel = yield* StructuredChannel.make(yield* session.channel, Body)
 *   const samples = yield* session.arena.construct(Samples, [1, 2, 3])
 *   yield* channel.send({ _tag: "Share", samples: yield* ShmHandle.lend(session, samples) })
 * })
 *
 * const borrower = Effect.fn(function* (session: Session.Session) {
 *   const channel = yield* StructuredChannel.make(yield* session.channel, Body)
 *   const { body } = yield* channel.receiveKind("Share")
 *   return yield* ShmHandle.borrow(session, Samples, body.samples)
 * })
 * ```
 *
 * @since 0.2.0
 */
import { SHM_HANDLE } from "#capnp/internal"
import type { Arena, Layout } from "#shm"
import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import type * as Scope from "effect/Scope"

/**
 * What the field holds. A type that was generated from Flow-IPC's `common.capnp` reads and writes the same.
 *
 * @category models
 * @since 0.2.0
 */
export interface ShmHandle {
  readonly serialization: Uint8Array
}

/**
 * The field's Schema. `Capnp.print` imports the struct from Flow-IPC, so that C++ gets its own type.
 *
 * @category schemas
 * @since 0.2.0
 */
export const ShmHandle: Schema.Struct<{ readonly serialization: Schema.Uint8Array }> = Schema.Struct({
  serialization: Schema.Uint8Array,
}).annotate({ identifier: SHM_HANDLE })

/**
 * Lends an object over a session, or in a classic arena, and yields the field's value. Send it in one message, once.
 *
 * @category lending
 * @since 0.2.0
 */
export const lend = <E>(
  lender: { lend(object: Arena.Shared<unknown>): Effect.Effect<Uint8Array, E> },
  object: Arena.Shared<unknown>,
): Effect.Effect<ShmHandle, E> => Effect.map(lender.lend(object), (serialization) => ({ serialization }))

/**
 * Borrows the object that a received field names, once. It outlives the message, until the Scope closes.
 *
 * @category lending
 * @since 0.2.0
 */
export const borrow = <A, E>(
  borrower: {
    borrow<B>(
      layout: Layout.Layout<B, never, unknown>,
      handle: Uint8Array,
    ): Effect.Effect<Arena.Shared<B>, E, Scope.Scope>
  },
  layout: Layout.Layout<A, never, unknown>,
  handle: ShmHandle,
): Effect.Effect<Arena.Shared<A>, E, Scope.Scope> => borrower.borrow(layout, handle.serialization)
