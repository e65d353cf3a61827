import { attempt } from "#core/internal"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { Shared } from "../../Arena.ts"
import type { Layout } from "../../Layout.ts"
import { InvalidHandle, type Released } from "../../ShmError.ts"
import { handleData } from "../handle.ts"
import { codecOf } from "../objects/Codec.ts"
import { inScope, SharedObject, spaceOf } from "../objects/SharedObject.ts"
import type { Block } from "./Block.ts"
import type { Lending, PrepareError } from "./Lending.ts"
import type { Loan } from "./Loan.ts"
import { BorrowedSpace, OwnedSpace } from "./spaces.ts"

/** SHM-jemalloc's handle: the arena, the pool and the offset. */
export const LENDING_HANDLE_BYTES = 12

/** Counts one loan of a block that is ready, and gives its handle. */
export const lendBlock = (lending: Lending, block: Block): Uint8Array => {
  lending.lend(block)
  return new Uint8Array(Uint32Array.of(block.arena.id, block.poolId, block.start).buffer)
}

/** Throws InvalidHandle or Released. */
export const borrowHandle = (lending: Lending, handle: Uint8Array, size: number, align: number): Loan => {
  const { resource } = lending
  const data = handleData(handle, LENDING_HANDLE_BYTES, resource)
  const [arenaId, poolId, offset] = [data.getUint32(0, true), data.getUint32(4, true), data.getUint32(8, true)]
  const pool = lending.borrowing.poolFor(poolId, offset, size)
  // Only named pools are announced with their arena.
  if ((pool.named && pool.arenaId !== arenaId) || offset % align !== 0) {
    throw new InvalidHandle({ resource, detail: `arena ${arenaId} has no object at ${offset} in pool ${poolId}` })
  }
  return lending.borrow(poolId, offset, size)
}

/** `session.lend`. The loan lasts until the peer has borrowed and released it, or has gone. */
export const lendObject = (lending: Lending, shared: Shared<unknown>): Effect.Effect<Uint8Array, PrepareError> =>
  Effect.gen(function* () {
    const space = yield* attempt<OwnedSpace, PrepareError>(() => spaceOf(shared, OwnedSpace, lending.resource))
    const { arena, block, released } = space
    const pools = Array.from(space.poolsInUse, (pool) => ({ arena, pool, poolId: pool.id, released }))
    if (lending.canLend(block)) space.lentOver(lending)
    yield* lending.prepare([block, ...pools])
    return yield* attempt<Uint8Array, PrepareError>(() => lendBlock(lending, block))
  })

/** `session.borrow`. */
export const borrowObject = <A>(
  lending: Lending,
  layout: Layout<A, never, unknown>,
  handle: Uint8Array,
): Effect.Effect<Shared<A>, InvalidHandle | Released, Scope.Scope> =>
  inScope(
    attempt<Shared<A>, InvalidHandle | Released>(() => {
      const codec = codecOf(layout, "lending")
      return new SharedObject(new BorrowedSpace(lending, borrowHandle(lending, handle, codec.size, codec.align)), codec)
    }),
  )
