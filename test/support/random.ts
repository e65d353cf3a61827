/** A seeded source of numbers (mulberry32), so that a failing run can be repeated. */
export const seeded = (seed: number) => {
  let state = seed >>> 0
  const next = () => {
    state = (state + 0x6d2b79f5) >>> 0
    let mixed = Math.imul(state ^ (state >>> 15), state | 1)
    mixed ^= mixed + Math.imul(mixed ^ (mixed >>> 7), mixed | 61)
    return ((mixed ^ (mixed >>> 14)) >>> 0) / 2 ** 32
  }
  /** From `low` to `high`, both included. */
  const int = (low: number, high: number) => low + Math.floor(next() * (high - low + 1))
  return {
    next,
    int,
    pick: <A>(items: ReadonlyArray<A>) => items[int(0, items.length - 1)]!,
    bytes: (length: number) => Uint8Array.from({ length }, () => int(0, 255)),
  }
}
export type Random = ReturnType<typeof seeded>
