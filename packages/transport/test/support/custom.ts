import { type Cause, Effect, Queue, Scope } from "effect"
import { Pipe } from "../../src/index.ts"
import type { Connect } from "./conformance.ts"

export const blobQueue = (capacity = 4) => Queue.bounded<Uint8Array, Cause.Done>(capacity)
type Blobs = Effect.Success<ReturnType<typeof blobQueue>>

export const overQueues = (outgoing: Blobs, incoming: Blobs, maxBlobSize = 65_536): Pipe.Transport => ({
  maxBlobSize,
  send: (blob) => Queue.offer(outgoing, blob),
  receive: Queue.take(incoming),
  endSending: Queue.end(outgoing),
})

export const connectEffectQueues: Connect<Pipe.BlobPipe> = ([first, second], options) =>
  Effect.gen(function* () {
    const [up, down] = [yield* blobQueue(), yield* blobQueue()]
    const a = yield* Scope.provide(Pipe.make(overQueues(up, down), options), first)
    return [a, yield* Scope.provide(Pipe.make(overQueues(down, up), options), second)] as const
  })

/** The same members in a plain object, with nothing that tells the library who made them. */
export const plainCopy = <P extends object>(pipe: P) => Object.fromEntries(Object.entries(pipe)) as P

export const wrapping =
  <P, Q>(
    connect: Connect<P>,
    wrap: (pipe: P, options?: Pipe.Options) => Effect.Effect<Q, unknown, Scope.Scope>,
  ): Connect<Q> =>
  (scopes, options) =>
    Effect.gen(function* () {
      const [a, b] = yield* connect(scopes, options)
      return [
        yield* Scope.provide(wrap(a, options), scopes[0]),
        yield* Scope.provide(wrap(b, options), scopes[1]),
      ] as const
    })
