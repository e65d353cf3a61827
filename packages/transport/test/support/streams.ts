import * as NodeSocket from "@effect/platform-node/NodeSocket"
import * as NodeSocketServer from "@effect/platform-node/NodeSocketServer"
import * as NodeWS from "@effect/platform-node/NodeWS"
import { Deferred, Effect, Scope } from "effect"
import { Socket, type SocketServer } from "effect/socket"
import { once } from "node:events"
import * as net from "node:net"
import { type Pipe, PipeSocket } from "../../src/index.ts"
import { settingsOf } from "../../src/internal/pipe/options.ts"
import { makeBlobPipe } from "../../src/internal/pipe/Port.ts"
import { openDuplexPort } from "../../src/internal/stream/duplexPort.ts"
import { uniqueName } from "../../../../test/support/resources.ts"
import type { Connect } from "./conformance.ts"

const host = "127.0.0.1"

/** Connects a pipe to a server, and makes another of what the server accepts. */
const connectTo =
  (
    listen: Effect.Effect<SocketServer.SocketServer["Service"], unknown, Scope.Scope>,
    dial: (port: number) => Effect.Effect<Socket.Socket>,
  ): Connect<Pipe.BlobPipe> =>
  ([first, second], options) =>
    Effect.gen(function* () {
      const server = yield* Scope.provide(listen, second)
      const accepted = yield* Deferred.make<Socket.Socket>()
      const serve = server.run((socket) => Effect.andThen(Deferred.succeed(accepted, socket), Effect.never))
      yield* Effect.forkIn(serve, second)
      const socket = yield* dial((server.address as { port: number }).port)
      const a = yield* Scope.provide(PipeSocket.toPipe(socket, options), first)
      return [a, yield* Scope.provide(PipeSocket.toPipe(yield* Deferred.await(accepted), options), second)] as const
    })

export const connectTcp = connectTo(NodeSocketServer.make({ host, port: 0, noDelay: true }), (port) =>
  NodeSocket.makeNet({ host, port, noDelay: true }),
)

export const connectWebSocket = connectTo(NodeSocketServer.makeWebSocket({ host, port: 0 }), (port) =>
  Effect.provide(Socket.makeWebSocket(`ws://${host}:${port}`), NodeWS.layerWebSocketConstructor),
)

export const pipeOver = (socket: net.Socket, options?: Pipe.Options) =>
  Effect.flatMap(settingsOf("stream", options), (settings) =>
    Effect.map(openDuplexPort(socket, "stream", settings), makeBlobPipe),
  )

export const connectNodeStreams: Connect<Pipe.BlobPipe> = ([first, second], options) =>
  Effect.gen(function* () {
    const path = `\0${uniqueName()}`
    const server = net.createServer().listen(path)
    const client = net.connect(path)
    const [accepted] = yield* Effect.promise(() => once(server, "connection"))
    server.close()
    const a = yield* Scope.provide(pipeOver(client, options), first)
    return [a, yield* Scope.provide(pipeOver(accepted, options), second)] as const
  })
