import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import { Arena } from "effect-ipc"
import type { Case } from "../harness.ts"

type Kind = Arena.Arena["kind"]

const MiB = 2 ** 20

const open = (kind: Kind, classicBytes: number): Effect.Effect<Arena.Arena, Error, Scope.Scope> =>
  kind === "lending" ? Arena.make() : Arena.createClassic(`bench_arena_${process.pid}`, { size: classicBytes })

/** Numbers from 0 to 1, the same in every run. */
const uniform = (): (() => number) => {
  let state = 1
  return () => (state = (state * 48_271) % 2_147_483_647) / 2_147_483_647
}

/** A block in a Scope of its own, as a message is. */
const hold = Effect.fnUntraced(function* (arena: Arena.Arena, bytes: number) {
  const scope = Scope.makeUnsafe()
  const block = yield* Scope.provide(arena.allocate(bytes, { uninitialized: true }), scope)
  return { block, bytes, release: Scope.close(scope, Exit.void) }
})

type Held = Effect.Success<ReturnType<typeof hold>>

export interface Footprint {
  readonly peakLiveBytes: number
  /** The most memory that the arena took from the system. */
  readonly peakCommittedBytes: number
  /** The most that its pools added up to, touched or not. */
  readonly peakCapacityBytes: number
  /** Committed over live. */
  readonly ratio: number
}

/** Blocks of 16 bytes to 1 MiB, even on a log scale, of which a random one is replaced at each step. */
export const arenaFootprint = (allocations = 1_000_000, liveBlocks = 2000): Effect.Effect<Footprint, Error> =>
  Effect.gen(function* () {
    const arena = yield* Arena.make()
    const random = uniform()
    const live: Array<Held & { readonly stamp: number }> = []
    let [liveBytes, peakLiveBytes, peakCommittedBytes, peakCapacityBytes] = [0, 0, 0, 0]
    for (let step = 0; step < allocations; step++) {
      const slot = step < liveBlocks ? step : Math.floor(random() * liveBlocks)
      const old = live[slot]
      if (old !== undefined) {
        if (old.stamp !== 0 && old.block.value.at(-1) !== old.stamp) throw new Error("A live block was overwritten")
        yield* old.release
        liveBytes -= old.bytes
      }
      const held = yield* hold(arena, Math.floor(2 ** (4 + 16 * random())))
      const stamp = step % 64 === 0 ? 1 + (step % 255) : 0
      if (stamp !== 0) held.block.value.fill(stamp)
      live[slot] = { ...held, stamp }
      const { capacity, committed } = yield* arena.usage
      peakLiveBytes = Math.max(peakLiveBytes, (liveBytes += held.bytes))
      peakCommittedBytes = Math.max(peakCommittedBytes, committed)
      peakCapacityBytes = Math.max(peakCapacityBytes, capacity)
    }
    return { peakLiveBytes, peakCommittedBytes, peakCapacityBytes, ratio: peakCommittedBytes / peakLiveBytes }
  }).pipe(Effect.scoped)

export interface AllocationTime {
  readonly liveBlocks: number
  /** One allocation and its release, with a Scope: the median of several batches. */
  readonly nanos: number
}

/** Times allocations among live blocks, of which every other one was freed to leave as many holes. */
export const arenaAllocationTime = (
  kind: Kind,
  liveCounts: ReadonlyArray<number> = [1000, 10_000, 100_000],
): Effect.Effect<Array<AllocationTime>, Error> =>
  Effect.forEach(liveCounts, (liveBlocks) =>
    Effect.gen(function* () {
      const arena = yield* open(kind, MiB + liveBlocks * 512)
      const random = uniform()
      const size = (): number => 16 + Math.floor(random() * 256)
      const all = yield* Effect.forEach(Array.from({ length: 2 * liveBlocks }, size), (bytes) => hold(arena, bytes))
      for (let index = 0; index < all.length; index += 2) yield* all[index]!.release
      const { used } = yield* arena.usage
      const batches: Array<number> = []
      for (let batch = 0; batch < 15; batch++) {
        const start = performance.now()
        for (let count = 0; count < 4000; count++) yield* (yield* hold(arena, size())).release
        batches.push(((performance.now() - start) * 1e6) / 4000)
      }
      if ((yield* arena.usage).used !== used) throw new Error("Memory did not come back")
      for (const held of all) yield* held.release
      return { liveBlocks, nanos: batches.sort((a, b) => a - b)[batches.length >> 1]! }
    }).pipe(Effect.scoped),
  )

const footprint: Case["prepare"] = Effect.map(arenaFootprint(), ({ peakCommittedBytes, peakLiveBytes }) => ({
  ours: Effect.succeed(peakCommittedBytes / MiB),
  baseline: Effect.succeed(peakLiveBytes / MiB),
}))

/** Among 100,000 live blocks, against 1,000. */
const scaling = (kind: Kind): Case["prepare"] =>
  Effect.map(arenaAllocationTime(kind, [1000, 100_000]), ([few, many]) => ({
    ours: Effect.succeed(many!.nanos),
    baseline: Effect.succeed(few!.nanos),
  }))

const logarithmic = Math.log(100_000) / Math.log(1000)

export const cases: ReadonlyArray<Case> = [
  { name: "arena-footprint", unit: "MiB", target: 2, slow: true, rounds: 1, prepare: footprint },
  { name: "arena-scaling", unit: "ns", target: logarithmic, slow: true, rounds: 1, prepare: scaling("lending") },
  { name: "classic-scaling", unit: "ns", target: logarithmic, slow: true, rounds: 1, prepare: scaling("classic") },
]
