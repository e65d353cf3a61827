/**
 * One or two pipes to the same peer, used as one. It adds no bytes. Order holds within a pipe, not between the two.
 *
 * @since 0.1.0
 */
import type { Credentials, TransportError } from "#core"
import * as Effect from "effect/Effect"
import { makeChannel } from "./internal/pipe/channel.ts"
import { invalid } from "./internal/pipe/options.ts"
import { inletsOf } from "./internal/pipe/receiver.ts"
import { outletsOf } from "./internal/pipe/sender.ts"
import type { BlobPipe, BlobReceiver, BlobSender, Connection, HandlePipe } from "./Pipe.ts"

/**
 * `send` and `receive` use the blobs pipe, or the handles pipe if there is no other. `sendHandle` and `receiveHandle`
 * use the handles pipe, and fail with `InvalidArgument` without one. Ending, pings and idle timeouts apply to both.
 *
 * @category models
 * @since 0.1.0
 */
export interface Channel extends HandlePipe {
  readonly carriesHandles: boolean
  /** Undefined for queues outside a session, which do not tell who is at the other end. */
  readonly peerCredentials: Effect.Effect<Credentials.Credentials | undefined, TransportError.LowLvlTransportHosed>
}

/**
 * A channel's pipes, at least one. They stay in their own Scopes.
 *
 * @category options
 * @since 0.1.0
 */
export interface Pipes {
  /** A socket, a ring or a duplex `MqStream`, or the two ends of a pair of queues. */
  readonly blobs?: Connection | BlobPipe | { readonly sender: BlobSender; readonly receiver: BlobReceiver } | undefined
  readonly handles?: Connection | undefined
}

/**
 * Bundles pipes, in any of Flow-IPC's four shapes.
 *
 * @example
 * ```ts
 * import { Effect } from "effect"
 * import { Channel, SocketStream } from "effect-ipc"
 *
 * const channel = Effect.flatMap(SocketStream.connect("example"), (handles) => Channel.make({ handles }))
 * ```
 *
 * @category constructors
 * @since 0.1.0
 */
export const make = ({ blobs, handles }: Pipes): Effect.Effect<Channel, TransportError.InvalidArgument> =>
  Effect.suspend(() => {
    const [first, second] = [blobs ?? handles, handles].map((pipe) => {
      if (pipe === undefined) return undefined
      const inlet = inletsOf("receiver" in pipe ? pipe.receiver : pipe)?.[0]
      const outlet = outletsOf("sender" in pipe ? pipe.sender : pipe)?.[0]
      return inlet && outlet && { inlet, outlet }
    })
    if (first === undefined || (handles !== undefined && !second?.outlet.maxDescriptors)) {
      return invalid("channel", "give it blobs, handles or both, as pipes that this library made")
    }
    const connection = handles ?? (blobs !== undefined && "peerCredentials" in blobs ? blobs : undefined)
    return Effect.succeed(makeChannel(first, second, connection?.peerCredentials ?? Effect.succeed(undefined)))
  })
