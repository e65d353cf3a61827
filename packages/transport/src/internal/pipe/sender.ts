import { native } from "#native"
import { type NativeHandle, type SystemError, TransportError } from "#core"
import { Counter, descriptorOf, systemError } from "#core/internal"
import * as Effect from "effect/Effect"
import * as Effectable from "effect/Effectable"
import type { BlobSender, HandleSender, OutgoingHandle, SendError } from "../../Pipe.ts"
import { closeDescriptors, type Descriptors, isBytes, noBytes } from "./bytes.ts"
import { PartsTag } from "./PartsTag.ts"
import { invalid, NO_HANDLES_PIPE, period } from "./options.ts"
import { type Outlet, whenReady } from "./Outlet.ts"
import { shouldYield, spend } from "./turn.ts"

type Sent = Effect.Effect<void, SendError>

/** Blobs go to the first and descriptors to the second, which may be the same. */
export type Outlets = readonly [blobs: Outlet, handles: Outlet | undefined]

const outletsTag = new PartsTag<Outlets>("outlets")

export const outletsOf = (sender: BlobSender): Outlets | undefined => outletsTag.partsOf(sender)

/** Copies for an outlet to own, so that the caller can close its own as soon as the send returns. */
export const duplicateAll = (
  inputs: ReadonlyArray<NativeHandle.Input>,
  resource: string,
): Descriptors | SystemError => {
  const copies = inputs.map((input) => native.duplicate(descriptorOf(input)))
  const failed = copies.find((fd) => fd < 0)
  if (failed === undefined) return copies
  closeDescriptors(copies)
  return systemError(failed, "dup", resource)
}

export const problemWithLength = (outlet: Outlet, length: number, mayBeEmpty: boolean): string | undefined => {
  if (length > outlet.maxBlobSize) return `the blob has ${length} bytes, and the limit is ${outlet.maxBlobSize}`
  return length === 0 && !mayBeEmpty ? "an empty blob cannot be sent without a descriptor" : undefined
}

const problemWith = (outlet: Outlet, blob: Uint8Array, mayBeEmpty: boolean): string | undefined =>
  isBytes(blob) ? problemWithLength(outlet, blob.length, mayBeEmpty) : "a blob must be a Uint8Array"

export const flush = (outlet: Outlet): Sent => {
  outlet.flush()
  return outlet.failure === undefined ? Effect.void : Effect.fail(outlet.failure)
}

const { bytesSent, messagesSent } = Counter

/** Writes and counts a blob. Flush afterwards. */
export const writeBlob = (outlet: Outlet, blob: Uint8Array, descriptors: Descriptors | undefined): void => {
  const { values } = outlet.counters
  values[messagesSent]!++
  values[bytesSent]! += blob.length
  spend(blob.length)
  outlet.write(blob, 0, blob.length, descriptors)
}

const sendNow = (outlet: Outlet, blob: Uint8Array, handle: NativeHandle.Input | undefined): Sent => {
  const refusal = outlet.refusal
  if (refusal !== undefined) return Effect.fail(refusal)
  const problem = problemWith(outlet, blob, handle !== undefined)
  if (problem !== undefined) return invalid(outlet.resource, problem)
  const descriptors = handle === undefined ? undefined : duplicateAll([handle], outlet.resource)
  if (descriptors !== undefined && "_tag" in descriptors) return Effect.fail(descriptors)
  writeBlob(outlet, blob, descriptors)
  return flush(outlet)
}

/** An Effect of its own, since the closures of `Effect.suspend` would be a fifth of what a send to a ring costs. */
interface Send extends Sent {
  outlet: Outlet
  blob: Uint8Array
  handle: NativeHandle.Input | undefined
}

const Send = function (this: Send, outlet: Outlet, blob: Uint8Array, handle: NativeHandle.Input | undefined): void {
  this.outlet = outlet
  this.blob = blob
  this.handle = handle
} as unknown as new (outlet: Outlet, blob: Uint8Array, handle: NativeHandle.Input | undefined) => Send

Send.prototype = Effectable.Prototype<Send>({
  label: "Pipe.send",
  evaluate(): Sent {
    const { outlet } = this
    if (!outlet.isReady) return Effect.andThen(outlet.ready, this)
    if (shouldYield()) return Effect.andThen(Effect.yieldNow, this)
    return sendNow(outlet, this.blob, this.handle)
  },
})

const trySend = (
  outlet: Outlet,
  blob: Uint8Array,
  handle: NativeHandle.Input | undefined,
): Effect.Effect<void, SendError | TransportError.SyncIoWouldBlock> => {
  // A caller that only ever tries may never let the event loop do this.
  outlet.pump()
  return outlet.isReady
    ? sendNow(outlet, blob, handle)
    : Effect.fail(new TransportError.SyncIoWouldBlock({ resource: outlet.resource }))
}

const sendRest = (outlet: Outlet, blobs: Iterator<Uint8Array>): Sent => {
  const again = (): Sent => sendRest(outlet, blobs)
  try {
    while (outlet.isReady) {
      const next = blobs.next()
      if (next.done === true) return flush(outlet)
      const blob = next.value
      const refusal = outlet.refusal
      if (refusal !== undefined) return Effect.fail(refusal)
      const problem = problemWith(outlet, blob, false)
      if (problem !== undefined) return invalid(outlet.resource, problem)
      writeBlob(outlet, blob, undefined)
      if (shouldYield()) return Effect.flatMap(Effect.yieldNow, again)
    }
  } finally {
    outlet.flush()
  }
  return Effect.suspend(() => whenReady(outlet, again))
}

export const makeSender = (outlets: Outlets): BlobSender => {
  const [outlet] = outlets
  const all = [...new Set(outlets)].filter((each) => each !== undefined)
  const sender: BlobSender = {
    maxBlobSize: outlet.maxBlobSize,
    send: (blob) => new Send(outlet, blob, undefined),
    trySend: (blob) => Effect.suspend(() => trySend(outlet, blob, undefined)),
    sendAll: (blobs) => Effect.suspend(() => sendRest(outlet, blobs[Symbol.iterator]())),
    endSending: Effect.suspend(() => {
      for (const each of all) each.end()
      return Effect.forEach(all, (each) => each.flushed, { discard: true })
    }),
    autoPing: (every = "2 seconds") =>
      Effect.flatMap(period(outlet.resource, every), (millis): Sent => {
        const refusal = outlet.refusal
        if (refusal !== undefined) return Effect.fail(refusal)
        for (const each of all) each.startPings(millis)
        return Effect.void
      }),
  }
  return outletsTag.put(sender, outlets)
}

export const makeHandleSender = (outlets: Outlets): HandleSender => {
  const [blobs, outlet] = outlets
  const using =
    <E>(how: (outlet: Outlet, blob: Uint8Array, handle: NativeHandle.Input | undefined) => Effect.Effect<void, E>) =>
    (message: OutgoingHandle): Effect.Effect<void, E | TransportError.InvalidArgument> =>
      outlet === undefined
        ? invalid(blobs.resource, NO_HANDLES_PIPE)
        : Effect.suspend(() => how(outlet, message.blob ?? noBytes, message.handle))
  const sendHandle = using((...parts) => new Send(...parts))
  return outletsTag.put({ ...makeSender(outlets), sendHandle, trySendHandle: using(trySend) }, outlets)
}
