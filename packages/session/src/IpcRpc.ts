/**
 * Effect RPC over sessions. An `RpcGroup` needs no change and no `RpcSerialization`; large byte arrays travel through
 * shared memory. This is the only module that uses `effect/rpc`, which Effect marks as unstable.
 *
 * @since 0.1.0
 */
import type { Capnp } from "#capnp"
import type { SessionError } from "#core"
import { Keeper } from "#shm/internal"
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import * as Queue from "effect/Queue"
import * as RpcClient from "effect/rpc/RpcClient"
import { RpcClientDefect, RpcClientError } from "effect/rpc/RpcClientError"
import * as RpcSerialization from "effect/rpc/RpcSerialization"
import * as RpcServer from "effect/rpc/RpcServer"
import type { NoMetadata, ServerApp } from "./App.ts"
import { outsideSpans } from "./internal/background.ts"
import { type CallError, Dispatcher, type Listener } from "./internal/rpc/Dispatcher.ts"
import type { Message } from "./internal/rpc/envelope.ts"
import { withAttachments } from "./internal/rpc/largeBytes.ts"
import { CallerSession, Switchboard } from "./internal/rpc/Switchboard.ts"
import { limitsOf } from "./internal/rpc/wire.ts"
import * as IpcClient from "./IpcClient.ts"
import * as IpcServer from "./IpcServer.ts"
import type { Session } from "./Session.ts"
import type * as SessionServer from "./SessionServer.ts"

/**
 * The limits of one RPC channel.
 *
 * @category options
 * @since 0.1.0
 */
export interface Options {
  /** The largest message, sent or received. Give both sides the same. Default 1 GiB; from 128 KiB to under 4 GiB. */
  readonly maxMessageBytes?: number | undefined
  /** How much of the peer's memory received arrays may hold, past which they are copies. Default 256 MiB. */
  readonly maxBorrowedBytes?: number | undefined
}

/**
 * In a handler or a middleware, the session that the call came over: `peer` has the caller's credentials, on the
 * kernel's word. None under any other protocol.
 *
 * @example
 * ```ts
 * import { Effect, Option } from "effect"
 * import { IpcRpc } from "effect-ipc"
 *
 * const callerIsRoot = Effect.map(IpcRpc.caller, Option.exists(({ peer }) => peer.uid === 0))
 * ```
 *
 * @category accessors
 * @since 0.1.0
 */
export const caller: Effect.Effect<Option.Option<Session>> = Effect.map(CallerSession, Option.fromUndefinedOr)

/**
 * Gives a received array's shared memory back now, in place of the garbage collector, and empties every view of it.
 * It does nothing to any other array, so treat the array as gone either way.
 *
 * @category combinators
 * @since 0.1.0
 */
export const release = (bytes: Uint8Array): Effect.Effect<void> => Effect.sync(() => Keeper.release(bytes.buffer))

const codecs = RpcSerialization.RpcSerialization.useSync(({ codecFor }) => withAttachments(codecFor)).pipe(
  Effect.provide(RpcSerialization.layerSchemaBinary()),
)

/** Runs an effect with the services that the Layer was built with, whoever starts it. */
const ownContext = Effect.map(
  Effect.context<never>(),
  (context: Context.Context<never>) =>
    <A, E>(effect: Effect.Effect<A, E>): Effect.Effect<A, E> =>
      Effect.setContext(outsideSpans(effect), context),
)

const clientError = (cause: CallError): RpcClientError =>
  new RpcClientError({ reason: new RpcClientDefect({ message: cause.message, cause }) })

/**
 * The client's protocol, on a channel of its own in the session of `IpcClient`. When a session ends, the calls in
 * flight fail with an `RpcClientError` whose `reason.cause` says why.
 *
 * @category layers
 * @since 0.1.0
 */
export const layerProtocolClient = (
  options?: Options,
): Layer.Layer<RpcClient.Protocol, SessionError.InvalidConfiguration, IpcClient.IpcClient> =>
  Layer.effect(RpcClient.Protocol)(
    Effect.gen(function* () {
      const client = yield* IpcClient.IpcClient
      const dispatcher = new Dispatcher(client, yield* limitsOf(options), yield* Effect.scope, yield* ownContext)
      return {
        run: (clientId, write) => {
          const listener: Listener = {
            onMessage: write as Listener["onMessage"],
            onLost: (requestIds, error) =>
              write({ _tag: "ClientProtocolError", requestIds, error: clientError(error) }),
          }
          return Effect.acquireUseRelease(
            Effect.sync(() => dispatcher.listen(clientId, listener)),
            () => Effect.never,
            () => dispatcher.forget(clientId),
          )
        },
        send: (clientId, message) => {
          const sent = dispatcher.send(clientId, message as Message)
          return sent === Effect.void ? Effect.void : Effect.mapError(sent, clientError)
        },
        supportsAck: true,
        supportsTransferables: false,
        codecFor: yield* codecs,
      }
    }),
  )

/**
 * The server's protocol. It accepts every session of `IpcServer`, and serves each channel that a client opens.
 *
 * @category layers
 * @since 0.1.0
 */
export const layerProtocolServer = (
  options?: Options,
): Layer.Layer<RpcServer.Protocol, SessionError.InvalidConfiguration, IpcServer.IpcServer> =>
  Layer.effect(RpcServer.Protocol)(
    Effect.gen(function* () {
      const server = yield* IpcServer.IpcServer
      const inOwnContext = yield* ownContext
      const disconnects = yield* Queue.unbounded<number>()
      const switchboard = new Switchboard(yield* limitsOf(options), disconnects)
      return {
        run: (write) => inOwnContext(switchboard.run(server, write as never)),
        disconnects,
        send: (clientId, message) => switchboard.send(clientId, message as Message),
        end: (clientId) => Effect.sync(() => switchboard.wires.get(clientId)?.outlet.end()),
        clientIds: Effect.sync(() => new Set(switchboard.wires.keys())),
        initialMessage: Effect.succeedNone,
        supportsAck: true,
        supportsTransferables: false,
        supportsSpanPropagation: true,
        supportsNotifications: false,
        codecFor: yield* codecs,
      }
    }),
  )

/**
 * Connects an `RpcClient` to a server: {@link layerProtocolClient} over `IpcClient.layer`.
 *
 * @example
 * ```ts
 * import { Effect, Schema } from "effect"
 * import { Rpc, RpcClient, RpcGroup } from "effect/rpc"
 * import { IpcRpc } from "effect-ipc"
 *
 * const Greeter = RpcGroup.make(Rpc.make("Greet", { payload: { name: Schema.String }, success: Schema.String }))
 *
 * const program = Effect.flatMap(RpcClient.make(Greeter), (client) => client.Greet({ name: "you" })).pipe(
 *   Effect.scoped,
 *   Effect.provide(IpcRpc.layerClient("greeter")),
 * )
 * ```
 *
 * @category layers
 * @since 0.1.0
 */
export const layerClient = <Metadata extends Capnp.Any = NoMetadata>(
  server: ServerApp<Metadata> | string,
  options?: Options & IpcClient.Options<NoInfer<Metadata>>,
): Layer.Layer<RpcClient.Protocol, IpcClient.Disconnected> =>
  Layer.provide(layerProtocolClient(options), IpcClient.layer(server, { channels: 0, ...options }))

/**
 * Gives an `RpcServer` a name to listen on: {@link layerProtocolServer} over `IpcServer.layer`.
 *
 * @example
 * ```ts
 * import { Effect, Layer, Schema } from "effect"
 * import { Rpc, RpcGroup, RpcServer } from "effect/rpc"
 * import { IpcRpc } from "effect-ipc"
 *
 * const Greeter = RpcGroup.make(Rpc.make("Greet", { payload: { name: Schema.String }, success: Schema.String }))
 *
 * const program = RpcServer.layer(Greeter).pipe(
 *   Layer.provide(Greeter.toLayer({ Greet: ({ name }) => Effect.succeed(`Hello, ${name}`) })),
 *   Layer.provide(IpcRpc.layerServer("greeter")),
 *   Layer.launch,
 * )
 * ```
 *
 * @category layers
 * @since 0.1.0
 */
export const layerServer = <Metadata extends Capnp.Any = NoMetadata>(
  app: ServerApp<Metadata> | string,
  options?: Options & SessionServer.Options<NoInfer<Metadata>>,
): Layer.Layer<RpcServer.Protocol, SessionServer.StartError> =>
  Layer.provide(layerProtocolServer(options), IpcServer.layer(app, options))
