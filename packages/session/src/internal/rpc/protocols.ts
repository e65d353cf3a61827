// Our side of `effect/rpc`, which Effect marks as unstable. IpcRpc loads this module when a Layer is first built.
import type { SessionError } from "#core"
import { inBackground } from "#core/internal"
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Queue from "effect/Queue"
import * as RpcClient from "effect/rpc/RpcClient"
import { RpcClientDefect, RpcClientError } from "effect/rpc/RpcClientError"
import * as RpcServer from "effect/rpc/RpcServer"
import * as IpcClient from "../../IpcClient.ts"
import type { Options } from "../../IpcRpc.ts"
import * as IpcServer from "../../IpcServer.ts"
import { codecFor } from "./codec.ts"
import { type CallError, Dispatcher, type Listener } from "./Dispatcher.ts"
import type { Message } from "./envelope.ts"
import { Switchboard } from "./Switchboard.ts"
import { limitsOf } from "./wire.ts"

/** Runs an effect with the services that the Layer was built with, whoever starts it. */
const ownContext = Effect.map(
  Effect.context<never>(),
  (context: Context.Context<never>) =>
    <A, E>(effect: Effect.Effect<A, E>): Effect.Effect<A, E> =>
      Effect.setContext(inBackground(effect), context),
)

const clientError = (cause: CallError): RpcClientError =>
  new RpcClientError({ reason: new RpcClientDefect({ message: cause.message, cause }) })

export const clientProtocol = (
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
        codecFor,
      }
    }),
  )

export const serverProtocol = (
  options?: Options,
): Layer.Layer<RpcServer.Protocol, SessionError.InvalidConfiguration, IpcServer.IpcServer> =>
  Layer.effect(RpcServer.Protocol)(
    Effect.gen(function* () {
      const server = yield* IpcServer.IpcServer
      const inOwnContext = yield* ownContext
      const disconnects = yield* Queue.unbounded<number>()
      const switchboard = new Switchboard(yield* limitsOf(options), disconnects, yield* Effect.scope)
      return {
        run: (write) => inOwnContext(switchboard.run(server, write as never)),
        disconnects,
        send: (clientId, message) => switchboard.send(clientId, message as Message),
        end: (clientId) => Effect.sync(() => switchboard.end(clientId)),
        clientIds: Effect.sync(() => switchboard.clientIds),
        initialMessage: Effect.succeedNone,
        supportsAck: true,
        supportsTransferables: false,
        supportsSpanPropagation: true,
        supportsNotifications: false,
        codecFor,
      }
    }),
  )
