// The twin of the C++ `core_peer`: blobs and descriptors, with no session and no schema.
import * as Effect from "effect/Effect"
import * as Scope from "effect/Scope"
import { BipcMq, Channel, type MessageQueue, MqStream, type Pipe, PosixMq, SharedName, SocketStream } from "effect-ipc"
import { bench, type Commands, emit, errorMembers, fileOf, fill, fnv1a } from "./script.ts"
import { type Peer, runScript, textIn, type Words } from "./script.ts"

type Connect = (args: Words, name: string, options: Pipe.Options) => Effect.Effect<Channel.Channel, Error, Scope.Scope>

const { pid } = process

const overSocket: Connect = Effect.fnUntraced(function* (args, name, options) {
  const scope = yield* Effect.scope
  const acceptOne = SocketStream.listen(name, options).pipe(
    Effect.tap(emit("listening", { pid })),
    Effect.flatMap((acceptor) => Scope.provide(acceptor.accept, scope)),
    Effect.scoped,
  )
  const handles = yield* args.verb === "server" ? acceptOne : SocketStream.connect(name, options)
  yield* emit("connected", { pid, otherPid: (yield* handles.peerCredentials).pid })
  return yield* Channel.make({ handles })
})

const overQueues = (provider: MessageQueue.Provider): Connect =>
  Effect.fnUntraced(function* (args, name, options) {
    const isServer = args.verb === "server"
    const shape = { depth: args.number("depth", 10), messageSize: args.number("size", 8192) }
    const open = isServer ? provider.create : provider.open
    const toClient = yield* open(SharedName.join(name, "s2c"), shape)
    const toServer = yield* open(SharedName.join(name, "c2s"), shape)
    const [send, receive] = isServer ? [toClient, toServer] : [toServer, toClient]
    const blobs = yield* MqStream.duplex({ send, receive }, options)
    yield* emit(isServer ? "listening" : "connected", { pid })
    return yield* Channel.make({ blobs })
  })

const transports = { socket: overSocket, "posix-mq": overQueues(PosixMq), "bipc-mq": overQueues(BipcMq) }

const dataOf = (command: Words): Uint8Array =>
  fill(new Uint8Array(command.number("bytes", 64)), command.number("seed", 0))

const report = ({ blob, handle }: Pipe.IncomingHandle): Effect.Effect<void> =>
  emit("blob", { bytes: blob.length, fnv1a: fnv1a(blob), fd: textIn(handle) })

const commandsFor = (channel: Channel.Channel): Commands<Error> => {
  let received = 0
  const next = channel.carriesHandles
    ? channel.receiveHandle
    : Effect.map(channel.receive, (blob): Pipe.IncomingHandle => ({ blob, handle: undefined }))
  const counted = Effect.map(next, (message) => (received++, message))
  /** Undefined at the end of the stream. */
  const take = Effect.catch(counted, (error) =>
    Effect.as(emit("closed", { received, ...errorMembers(error) }), undefined),
  )
  const put = ({ blob, handle }: Pipe.IncomingHandle): Effect.Effect<void, Pipe.SendError> =>
    handle === undefined ? channel.send(blob) : channel.sendHandle({ blob, handle })

  const send = (command: Words): Effect.Effect<void, Error, Scope.Scope> =>
    Effect.flatMap(fileOf(command), (handle) => put({ blob: dataOf(command), handle }))
  const receive = Effect.flatMap(take, (message) =>
    message === undefined ? Effect.void : Effect.andThen(report(message), message.handle?.close ?? Effect.void),
  )
  const serve = Effect.fnUntraced(function* (reply: boolean, quiet: boolean) {
    for (let message; (message = yield* take) !== undefined;) {
      if (!quiet) yield* report(message)
      if (reply) yield* put(message)
      if (message.handle !== undefined) yield* message.handle.close
    }
  })
  const end = Effect.catch(channel.endSending, (error) => emit("endFailed", errorMembers(error)))

  return {
    send,
    receive: () => receive,
    echo: (command) => Effect.andThen(send(command), receive),
    serve: (command) => serve(command.flag("reply", true), command.flag("quiet", false)),
    ping: (command) => channel.autoPing(command.number("ms", 2000)),
    idle: (command) => channel.idleTimeout(command.number("ms", 5000)),
    end: () => end,
    bench: (command) => {
      const blob = dataOf(command)
      return bench(command, blob.length, Effect.andThen(channel.send(blob), counted))
    },
    flood: Effect.fnUntraced(function* (command) {
      const blob = dataOf(command)
      const count = command.number("count", 100_000)
      const start = performance.now()
      for (let left = count; left > 0; left--) yield* channel.send(blob)
      yield* end
      yield* serve(false, true)
      const perSecond = Math.round((count * 1000) / (performance.now() - start))
      yield* emit("flood", { bytes: blob.length, count, perSecond })
    }),
  }
}

const defaultScript = (role: string, carriesHandles: boolean): string => {
  if (role === "server") return "serve; end"
  const descriptors = carriesHandles ? "echo bytes=4 seed=3 fd=first; echo bytes=0 fd=second;" : ""
  return `echo bytes=5 seed=1; echo bytes=300 seed=2; ${descriptors} ping; end; serve reply=0`
}

/** `io` is accepted and ignored, as one API serves for both of Flow-IPC's. `spin=MICROSECONDS` is ours alone. */
export const corePeer: Peer = Effect.fnUntraced(function* (args) {
  const connect = args.choice("transport", "socket", transports)
  const spin = args.has("spin") ? args.number("spin", 0) / 1000 : undefined
  // C++ sends no graceful close unless its script says `end`.
  const channel = yield* connect(args, args.text("name", "_corePeer"), { endOnClose: false, spin })
  yield* runScript(args, defaultScript(args.verb, channel.carriesHandles), commandsFor(channel))
})
