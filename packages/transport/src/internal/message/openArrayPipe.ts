import { ownUid } from "#core/internal"
import { scopedArena } from "#shm/internal"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { BlobPipe } from "../../Pipe.ts"
import { builtInPorts } from "../pipe/portsOf.ts"
import { type ArrayCodec, ArrayPipe } from "./ArrayPipe.ts"
import { sessionContextOf } from "./sessionChannel.ts"

/** Takes over a session's channel. `maxBorrowedBytes` is the session's unless it is given. */
export const openArrayPipe = Effect.fnUntraced(function* <Message>(
  channel: BlobPipe,
  codec: ArrayCodec<Message>,
  maxBorrowedBytes?: number,
): Effect.fn.Return<ArrayPipe<Message>, never, Scope.Scope> {
  const port = builtInPorts(channel)!.blobs
  const { arenaLimit: limit, fastPath, maxBorrowedBytes: ofSession, peer } = sessionContextOf(channel)!
  // A peer of version 1 keeps its arrays past the session, so it is lent an arena that nothing writes to afterwards.
  const memory = fastPath && {
    ...fastPath,
    arena: yield* scopedArena({ audience: fastPath.lending, limit, resource: port.outlet.resource }),
  }
  const lendsInPlace = fastPath !== undefined && fastPath.version >= 2 && peer.uid === ownUid()
  return yield* Effect.acquireRelease(
    Effect.sync(
      () => new ArrayPipe(port, codec, { memory, lendsInPlace, maxBorrowedBytes: maxBorrowedBytes ?? ofSession }),
    ),
    (pipe) => Effect.sync(() => pipe.close()),
  )
})
