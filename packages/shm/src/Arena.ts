/**
 * Arenas: shared memory to allocate in.
 *
 * @since 0.1.0
 */
import { settle } from "#core/internal"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { fromLendingArena } from "./internal/arena.ts"
import { LendingArena } from "./internal/lending/LendingArena.ts"

/**
 * How much of an arena is in use, in bytes.
 *
 * @category models
 * @since 0.1.0
 */
export interface Usage {
  /** In blocks that are held or on loan. */
  readonly used: number
  /** The most memory that its pools take from the system now. */
  readonly committed: number
  /** The size of its pools. */
  readonly capacity: number
  /** What `capacity` may grow to. */
  readonly limit: number
  /** How many pools it has. */
  readonly pools: number
}

/**
 * Shared memory to allocate in.
 *
 * @category models
 * @since 0.1.0
 */
export interface Arena {
  readonly kind: "lending" | "classic"
  readonly usage: Effect.Effect<Usage>
}

/**
 * Options of a lending arena.
 *
 * @category models
 * @since 0.1.0
 */
export interface Options {
  /** The most bytes that its pools may add up to. By default, the memory of the machine or of the cgroup. */
  readonly limit?: number | undefined
  /** How long an empty pool is kept warm before it goes back to the system. By default, 10 seconds. */
  readonly idleTimeout?: Duration.Input | undefined
}

/**
 * Makes a lending arena: only this process writes to it, and it can be lent over any number of sessions.
 *
 * @category constructors
 * @since 0.1.0
 */
export const make = ({ idleTimeout, limit }: Options = {}): Effect.Effect<Arena, never, Scope.Scope> =>
  Effect.map(
    Effect.acquireRelease(
      Effect.sync(() => {
        const idleMillis = idleTimeout === undefined ? undefined : Duration.toMillis(idleTimeout)
        return new LendingArena({ limit, idleMillis })
      }),
      (arena) =>
        Effect.andThen(
          Effect.sync(() => arena.close()),
          settle,
        ),
    ),
    fromLendingArena,
  )
