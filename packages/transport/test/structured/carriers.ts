import { Effect } from "effect"
import { Channel, Ring, SocketStream } from "../../src/index.ts"
import type { Connect } from "../support/conformance.ts"
import { connectOver } from "../support/connect.ts"
import { connectQueues } from "../support/queues.ts"
import type { Carrier } from "./support.ts"

/** Two queues for blobs, and a socket for descriptors. */
export const connectTwoPipes: Connect<Channel.Channel> = (scopes, options) =>
  Effect.gen(function* () {
    const blobs = yield* connectQueues("bipc", { messageSize: 8192 })(scopes, options)
    const handles = yield* connectOver(SocketStream)(scopes, options)
    const end = (index: 0 | 1) => Channel.make({ blobs: blobs[index], handles: handles[index] })
    return [yield* end(0), yield* end(1)] as const
  })

export const carriers = {
  "a socket": { connect: connectOver(SocketStream), descriptors: 1, largest: 65_520 },
  "a ring": { connect: connectOver(Ring), descriptors: 16, largest: 65_520 },
  "two POSIX queues": { connect: connectQueues("posix", { messageSize: 2048 }), descriptors: 0, largest: 2040 },
  "two bipc queues and a socket": { connect: connectTwoPipes, descriptors: 1, largest: 8184 },
} satisfies Record<string, Carrier>
