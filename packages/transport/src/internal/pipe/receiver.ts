import { TransportError } from "#core"
import { OwnedHandle } from "#core/internal"
import type { NonEmptyArray } from "effect/Array"
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import type { BlobReceiver, HandleReceiver, IncomingHandle, PipeEnd, ReceiveError } from "../../Pipe.ts"
import { closeDescriptors, copyBytes, isBytes } from "./bytes.ts"
import type { Inlet } from "./Inlet.ts"
import { invalid, period } from "./options.ts"
import { shouldYield, spend } from "./turn.ts"

export const InletsId = Symbol("inlets")

/** Blobs come from the first and descriptors from the second, which may be the same. */
export type Inlets = readonly [blobs: Inlet, handles: Inlet | undefined]

export const inletsOf = (receiver: BlobReceiver): Inlets | undefined => (receiver as { [InletsId]?: Inlets })[InletsId]

/** Takes the frame at hand, or leaves it and fails. */
type Take<A> = (inlet: Inlet) => Effect.Effect<A, ReceiveError>

const CHUNK_BLOBS = 256
const CHUNK_BYTES = 256 * 1024

const copyOut = (inlet: Inlet): Uint8Array => {
  const blob = inlet.slab.copy(inlet.bytes, inlet.start, inlet.length)
  spend(blob.length)
  inlet.advance()
  return blob
}

const notABlob = ({ resource }: Inlet): Effect.Effect<never, ReceiveError> =>
  Effect.fail(new TransportError.BlobReceiverGotNonBlob({ resource }))

const takeBlob: Take<Uint8Array> = (inlet) =>
  inlet.descriptors === undefined ? Effect.succeed(copyOut(inlet)) : notABlob(inlet)

const takeBlobs: Take<NonEmptyArray<Uint8Array>> = (inlet) => {
  if (inlet.descriptors !== undefined) return notABlob(inlet)
  let bytes = inlet.length
  const blobs: NonEmptyArray<Uint8Array> = [copyOut(inlet)]
  while (blobs.length < CHUNK_BLOBS && bytes < CHUNK_BYTES && inlet.peek() && inlet.descriptors === undefined) {
    bytes += inlet.length
    blobs.push(copyOut(inlet))
  }
  if (blobs.length > 1 && blobs.length < CHUNK_BLOBS && bytes < CHUNK_BYTES) inlet.spin.linger()
  return Effect.succeed(blobs)
}

const takeInto =
  (target: Uint8Array): Take<number> =>
  (inlet) => {
    const { resource, start, length } = inlet
    if (!isBytes(target)) return invalid(resource, "the buffer must be a Uint8Array")
    if (inlet.descriptors !== undefined) return notABlob(inlet)
    if (length > target.length) {
      const detail = `the blob has ${length} bytes, and the buffer ${target.length}`
      return Effect.fail(new TransportError.MessageSizeExceedsUserStorage({ resource, detail }))
    }
    copyBytes(target, 0, inlet.bytes, start, start + length)
    spend(length)
    inlet.advance()
    return Effect.succeed(length)
  }

const takeHandle: Take<IncomingHandle> = (inlet) => {
  const [fd, ...surplus] = inlet.descriptors ?? []
  // Only a structured channel sends several, and reading one as blobs is a mistake already.
  closeDescriptors(surplus)
  const handle = fd === undefined ? undefined : new OwnedHandle(fd, inlet.handles)
  return Effect.succeed({ handle, blob: copyOut(inlet) })
}

const unavailable = (inlet: Inlet): Effect.Effect<never, ReceiveError> | undefined => {
  if (inlet.failure !== undefined) return Effect.fail(inlet.failure)
  if (inlet.consumer === undefined) return undefined
  return invalid(inlet.resource, "a structured channel reads this pipe, or it is closing")
}

const waiting = <A>(inlet: Inlet, take: Take<A>): Effect.Effect<A, ReceiveError> => {
  const attempt = (): Effect.Effect<A, ReceiveError> =>
    inlet.consumer === undefined && (inlet.peek() || (inlet.waiters.size === 0 && inlet.handOver()))
      ? take(inlet)
      : (unavailable(inlet) ?? later)
  const later = Effect.flatMap(inlet.notified, attempt)
  return Effect.suspend(() => (shouldYield() ? Effect.flatMap(Effect.yieldNow, attempt) : attempt()))
}

const chunks = (inlet: Inlet): Effect.Effect<NonEmptyArray<Uint8Array>, ReceiveError> => {
  const next = waiting(inlet, takeBlobs)
  const afterLingering = Effect.andThen(inlet.notified, next)
  return Effect.suspend(() => (inlet.spin.isLingering ? afterLingering : next))
}

const immediate = <A>(inlet: Inlet, take: Take<A>): Effect.Effect<A, ReceiveError | TransportError.SyncIoWouldBlock> =>
  Effect.suspend((): Effect.Effect<A, ReceiveError | TransportError.SyncIoWouldBlock> => {
    // A poll may read ahead, and then the event loop has nothing left to wake the others with.
    if (inlet.waiters.size > 0) queueMicrotask(() => inlet.notify())
    if (inlet.consumer === undefined && inlet.poll()) return take(inlet)
    return unavailable(inlet) ?? Effect.fail(new TransportError.SyncIoWouldBlock({ resource: inlet.resource }))
  })

const isGraceful = (error: { readonly _tag: string }): boolean =>
  error._tag === ("ReceivesFinishedCannotReceive" satisfies PipeEnd["_tag"])

/** A Stream of whatever `pull` yields, which ends without an error on a graceful close. */
export const untilClosed = <A, E extends { readonly _tag: string }>(
  pull: Effect.Effect<NonEmptyArray<A>, E>,
): Stream.Stream<A, E> =>
  Stream.fromPull(Effect.succeed(Effect.catchIf(pull, isGraceful, () => Cause.done()))) as Stream.Stream<A, E>

export const makeReceiver = (inlets: Inlets): BlobReceiver => {
  const [inlet] = inlets
  const receiver: BlobReceiver = {
    maxBlobSize: inlet.maxBlobSize,
    receive: waiting(inlet, takeBlob),
    tryReceive: immediate(inlet, takeBlob),
    receiveInto: (target) => waiting(inlet, takeInto(target)),
    tryReceiveInto: (target) => immediate(inlet, takeInto(target)),
    blobs: untilClosed(chunks(inlet)),
    idleTimeout: (after = "5 seconds") =>
      Effect.flatMap(period(inlet.resource, after), (millis) => {
        for (const each of inlets) each?.startIdleTimer(millis)
        return inlet.failure === undefined ? Effect.void : Effect.fail(inlet.failure)
      }),
  }
  return Object.assign(receiver, { [InletsId]: inlets })
}

export const makeHandleReceiver = (inlets: Inlets): HandleReceiver => {
  const [{ resource }, inlet] = inlets
  const using = <E>(
    how: (inlet: Inlet, take: Take<IncomingHandle>) => Effect.Effect<IncomingHandle, E>,
  ): Effect.Effect<IncomingHandle, E | TransportError.InvalidArgument> =>
    inlet === undefined
      ? Effect.suspend(() => invalid(resource, "this channel has no pipe for descriptors"))
      : how(inlet, takeHandle)
  const receiveHandle = using<ReceiveError>(waiting)
  return {
    ...makeReceiver(inlets),
    receiveHandle,
    tryReceiveHandle: using(immediate),
    handles: untilClosed(Effect.map(receiveHandle, (message): NonEmptyArray<IncomingHandle> => [message])),
  }
}
