import { heapAllocator } from "#capnp/internal"
import { lendingArenaOf } from "#shm/internal"
import * as Effect from "effect/Effect"
import * as Building from "./internal/structured/Built.js"
import { inArena } from "./internal/structured/Draft.js"
import { openEndpoint, publish } from "./internal/structured/open.js"
/**
 * Takes over a channel, socket or ring, whose other end must do the same with a compatible type. When the Scope closes
 * its messages are released, and a session's channel closes with it.
 *
 * @category constructors
 * @since 0.1.0
 */
export const make = (channel, type, options) =>
  Effect.map(openEndpoint(channel, type, options), (endpoint) => publish(endpoint, channel))
/**
 * Builds a message apart from any channel: in `arena`, or else in the heap.
 *
 * @example
 * ```ts
 * import { Effect, Schema } from "effect"
 * import { Arena, Capnp, StructuredChannel } from "effect-ipc"
 *
 * const Body = Capnp.fromSchema(Schema.TaggedUnion({ Frame: { pixels: Schema.Uint8Array }, Stop: {} }))
 *
 * const frame = Effect.gen(function* () {
 *   const arena = yield* Arena.make()
 *   return yield* StructuredChannel.build(Body, (root) => void root.initFrame().initPixels(1 << 20).fill(255), { arena })
 * })
 * ```
 *
 * @category constructors
 * @since 0.1.0
 */
export const build = (type, recipe, options) => {
  const arena = options?.arena && lendingArenaOf(options.arena)
  return Building.build(
    type,
    arena === undefined ? (min, used) => heapAllocator.allocate(min, used) : inArena(arena),
    recipe,
  )
}
//# sourceMappingURL=StructuredChannel.js.map
