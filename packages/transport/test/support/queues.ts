import { Effect, Scope } from "effect"
import { readdirSync } from "node:fs"
import { uniqueName } from "../../../../test/support/resources.ts"
import { BipcMq, type MessageQueue, MqStream, type Pipe, PosixMq } from "../../src/index.ts"
import type { Connect } from "./conformance.ts"

export const providers = { posix: PosixMq, bipc: BipcMq } satisfies Record<MessageQueue.Kind, MessageQueue.Provider>
export const kinds = ["posix", "bipc"] as const

/** A fresh name, whose queue and sentinels are removed with the Scope. */
export const queueName = (kind: MessageQueue.Kind) =>
  Effect.acquireRelease(
    Effect.sync(() => uniqueName("_mq")),
    (name) => Effect.orDie(MqStream.remove(kind, name)),
  )

/** A fresh queue, and a second handle on it. Small, as one user's POSIX queues share 800 KB. */
export const twoHandles = (kind: MessageQueue.Kind, options?: MessageQueue.CreateOptions) =>
  Effect.gen(function* () {
    const name = yield* queueName(kind)
    const first = yield* providers[kind].create(name, { messageSize: 64, ...options })
    return [first, yield* providers[kind].open(name)] as const
  })

export const sharedObjectsWith = (text: string) => readdirSync("/dev/shm").filter((name) => name.includes(text))

export const connectQueues =
  (kind: MessageQueue.Kind, shape: MessageQueue.CreateOptions = { messageSize: 4096 }): Connect<Pipe.BlobPipe> =>
  ([first, second], options) =>
    Effect.gen(function* () {
      const [there, back] = [uniqueName("_mq"), uniqueName("_mq")]
      const end = (open: MessageQueue.Provider["create"], send: string, receive: string) =>
        Effect.flatMap(Effect.all({ send: open(send, shape), receive: open(receive, shape) }), (queues) =>
          MqStream.duplex(queues, options),
        )
      const a = yield* Scope.provide(end(providers[kind].create, there, back), first)
      return [a, yield* Scope.provide(end(providers[kind].open, back, there), second)] as const
    })
