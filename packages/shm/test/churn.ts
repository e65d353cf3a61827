import { seeded } from "../../../test/support/random.ts"
import type { ClassicPool } from "../src/internal/index.ts"

/** Allocates and frees at random, and calls `stop`, which must not return, just before the allocator's nth write. */
export const churnUntil = (pool: ClassicPool, writes: number, stop: () => void) => {
  const { data } = pool.mapping
  const random = seeded(writes)
  for (const method of ["setUint8", "setInt32", "setUint32"] as const) {
    data[method] = (...args: [number, number]) => {
      if (--writes === 0) stop()
      DataView.prototype[method].apply(data, args)
    }
  }
  const blocks: Array<number | undefined> = []
  for (;;) {
    const index = random.int(0, 11)
    const block = blocks[index]
    if (block !== undefined) pool.free(block)
    blocks[index] = block === undefined ? pool.allocate(random.int(1, 500)) : undefined
  }
}
