import * as Effect from "effect/Effect"
import type { Channel } from "../../Channel.ts"
import { makePipe, type Port } from "./Port.ts"
import { builtInPorts, renamePorts } from "./portsOf.ts"

export const makeChannel = (
  blobs: Port,
  handles: Port | undefined,
  peerCredentials: Channel["peerCredentials"],
): Channel => ({ ...makePipe(blobs, handles), carriesHandles: handles !== undefined, peerCredentials })

/** Gives a nickname to a channel that `makeChannel` has just made, and to the current span. */
export const nameChannel = <C extends Channel>(channel: C, nickname: string | undefined): Effect.Effect<C> => {
  if (nickname === undefined) return Effect.succeed(channel)
  renamePorts(builtInPorts(channel)!, nickname)
  return Effect.as(Effect.annotateCurrentSpan({ nickname }), Object.assign(channel, { nickname }))
}
