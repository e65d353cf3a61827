import { TransportError } from "#core"
import { quote, settle } from "#core/internal"
import { fromLendingArena, LendingArena, lendingArenaOf, type LendingArenaOptions } from "#shm/internal"
import { fastBacking, heapBacking, openRingPort } from "#transport/internal"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { MemoryProvider } from "./Memory.ts"
import { RingLink } from "./RingLink.ts"

const scopedArena = (options: LendingArenaOptions): Effect.Effect<LendingArena, never, Scope.Scope> =>
  Effect.acquireRelease(
    Effect.sync(() => new LendingArena(options)),
    (arena) => {
      const hadPools = arena.usage.pools > 0
      arena.close()
      return hadPools ? settle : Effect.void
    },
  )

/** Memfd arenas. On the fast path they are lent; otherwise what is built in them is copied, as Flow-IPC's heap is. */
export const heapMemory: MemoryProvider = {
  needsLink: true,

  appArena: (config, _serverNamespace, clientApp) =>
    Effect.map(
      scopedArena({ limit: config.arenaLimit, audience: {}, resource: `the arena of app ${quote(clientApp)}` }),
      fromLendingArena,
    ),

  open: Effect.fnUntraced(function* ({ appArena, config, fastPath, master, resource, takeLink }) {
    const common = { appArena, start: Effect.void }
    const arenaFor = (audience: unknown): Effect.Effect<LendingArena, never, Scope.Scope> =>
      scopedArena({ limit: config.arenaLimit, audience, resource: `the arena of ${resource}` })
    if (!fastPath) return { ...common, backing: heapBacking, arena: fromLendingArena(yield* arenaFor({})) }

    const fd = takeLink()
    if (fd === undefined) return yield* new TransportError.ProtocolViolation({ resource, detail: "no lending socket" })
    const port = yield* openRingPort(fd, resource, { ...config.pipe, spinMillis: 0, endOnClose: true })
    const shared = appArena && lendingArenaOf(appArena)
    const link = new RingLink(port, { resource, audience: shared?.audience }, master.abort)
    const own = yield* arenaFor(link.lending)
    yield* Effect.addFinalizer(() => Effect.sync(() => link.close()))
    return {
      ...common,
      backing: fastBacking(link.lending, { session: own, app: shared ?? own }),
      arena: fromLendingArena(own),
    }
  }, Effect.uninterruptible),
}
