import { NativeHandle, type SystemError } from "#core"
import type { Pipe } from "#transport"
import { assert } from "@effect/vitest"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { readFileSync } from "node:fs"

export const tagOf = <A, E extends { readonly _tag: string }, R>(
  effect: Effect.Effect<A, E, R>,
): Effect.Effect<string, A, R> => Effect.map(Effect.flip(effect), (error) => error._tag)

export const range = (count: number): Array<number> => Array.from({ length: count }, (_, index) => index)

export const numbered = (number: number, length = 8): Uint8Array => {
  const blob = new Uint8Array(length).fill(number)
  new DataView(blob.buffer).setUint32(0, number)
  return blob
}

export const numberOf = (blob: Uint8Array): number => new DataView(blob.buffer, blob.byteOffset).getUint32(0)

/** The numbers of all the blobs up to the graceful close. */
export const numbersFrom = (receiver: Pipe.BlobReceiver): Effect.Effect<Array<number>, Pipe.ReceiveError> =>
  Stream.runCollect(Stream.map(receiver.blobs, numberOf))

/** Sends until the pipe pushes back, and yields how many blobs it took. */
export const fillUp = Effect.fnUntraced(function* (
  sender: Pipe.BlobSender,
  length: number = Math.min(4096, sender.maxBlobSize),
  maxBytes: number = 4 << 20,
): Effect.fn.Return<number, Pipe.SendError> {
  let count = 0
  // The other end may still read ahead, so one refusal is not enough.
  for (let refusals = 0; refusals < 4;) {
    assert.isBelow(count * length, maxBytes, "the pipe never pushed back")
    const isTaken = yield* sender.trySend(numbered(count, length)).pipe(
      Effect.as(true),
      Effect.catchTag("SyncIoWouldBlock", () => Effect.as(Effect.sleep(5), false)),
    )
    if (isTaken) count++
    refusals = isTaken ? 0 : refusals + 1
  }
  return count
})

export const fileWith = (text: string): Effect.Effect<NativeHandle.NativeHandle, SystemError, Scope.Scope> =>
  NativeHandle.anonymousFile(Buffer.from(text))

export const textIn = (handle: { readonly fd: number } | undefined): string =>
  readFileSync(`/proc/self/fd/${handle!.fd}`, "utf8")
