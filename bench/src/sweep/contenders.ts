// Each contender answers a small request with that many bytes, which it has ready. The client checks both ends of them.
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { once } from "node:events"
import * as Messages from "../cases/messages.ts"
import { check, type Peer, startPeer, uniqueName } from "../harness.ts"
import { loadPeer } from "../peers.ts"
import { netClient, netServer } from "../net.ts"

export type Fetch = (bytes: number) => Effect.Effect<unknown, unknown>
export type Contender = Effect.Effect<Fetch, unknown, Scope.Scope>

const { FILLER } = Messages

let payload = Buffer.alloc(0)
const payloadOf = (bytes: number): Buffer =>
  payload.length === bytes ? payload : (payload = Buffer.alloc(bytes, FILLER))

const requestFor = (bytes: number): Buffer => Buffer.from(Uint32Array.of(bytes).buffer)
const answerTo = (request: Buffer): Buffer => payloadOf(request.readUInt32LE())

const checkEnds = (bytes: number, length: number, first: Uint8Array, last: Uint8Array = first): void =>
  check(length === bytes && first[0] === FILLER && last.at(-1) === FILLER, "payload")

const ours = (_tag: "Fetch" | "Copy"): Contender =>
  Effect.map(
    Messages.connect,
    (channel): Fetch =>
      (bytes) =>
        Effect.flatMap(channel.request({ _tag: _tag as "Fetch", bytes }, { expect: "Blob" }), (blob) => {
          const parts = Array.from(blob.body.parts)
          checkEnds(
            bytes,
            parts.reduce((sum, part) => sum + part.length, 0),
            parts[0]!,
            parts.at(-1),
          )
          return blob.release
        }),
  )

export const netPeer: Peer = netServer((socket) => (request) => socket.write(answerTo(request)))

/** It never puts the bytes together, which flatters it. */
const net: Contender = Effect.map(
  netClient(import.meta.url, "netPeer"),
  (client): Fetch =>
    (bytes) =>
      Effect.callback((resume) => {
        let left = bytes
        client.onBytes = (buffer, length) => {
          check(buffer[0] === FILLER && buffer[length - 1] === FILLER, "payload")
          if ((left -= length) === 0) resume(Effect.void)
        }
        client.socket.write(requestFor(bytes))
      }),
)

export const forkPeer: Peer = (ready) => {
  process.on("message", (bytes: number) => process.send!(payloadOf(bytes)))
  return Effect.andThen(ready, Effect.never)
}

const fork: Contender = Effect.map(
  startPeer(import.meta.url, "forkPeer"),
  (child): Fetch =>
    (bytes) =>
      Effect.promise(async () => {
        child.send(bytes)
        const [answer] = (await once(child, "message")) as [Buffer]
        checkEnds(bytes, answer.length, answer)
      }),
)

interface ZeromqSocket {
  bind(address: string): Promise<void>
  connect(address: string): void
  send(message: Buffer): Promise<void>
  receive(): Promise<[Buffer]>
  close(): void
}

const zeromqSocket = (): ZeromqSocket => new (loadPeer("zeromq") as { Pair: new () => ZeromqSocket }).Pair()

export const zeromqPeer: Peer = (ready, name) =>
  Effect.promise(async () => {
    const socket = zeromqSocket()
    await socket.bind(`ipc://@${name}`)
    Effect.runSync(ready)
    for (;;) await socket.send(answerTo((await socket.receive())[0]))
  })

const zeromq: Contender = Effect.gen(function* () {
  const name = uniqueName()
  yield* startPeer(import.meta.url, "zeromqPeer", name)
  const socket = yield* Effect.acquireRelease(Effect.sync(zeromqSocket), (opened) => Effect.sync(() => opened.close()))
  socket.connect(`ipc://@${name}`)
  return (bytes) =>
    Effect.promise(async () => {
      await socket.send(requestFor(bytes))
      const [answer] = await socket.receive()
      checkEnds(bytes, answer.length, answer)
    })
})

type Codec = (bytes: Buffer) => Buffer
type Reply = (error: Error | null, answer: Buffer) => void

interface Grpc {
  readonly Server: new (options: object) => {
    register(
      path: string,
      handler: (call: { request: Buffer }, reply: Reply) => void,
      encode: Codec,
      decode: Codec,
      type: "unary",
    ): void
    bindAsync(address: string, credentials: unknown, done: () => void): void
    forceShutdown(): void
  }
  readonly Client: new (
    address: string,
    credentials: unknown,
    options: object,
  ) => {
    makeUnaryRequest(path: string, encode: Codec, decode: Codec, request: Buffer, reply: Reply): void
    close(): void
  }
  readonly ServerCredentials: { createInsecure(): unknown }
  readonly credentials: { createInsecure(): unknown }
}

/** Raw bytes, so that no time goes to Protocol Buffers. */
const raw: Codec = (bytes) => bytes
const GRPC_PATH = "/bench/Fetch"
const grpcOptions = {
  "grpc.max_receive_message_length": -1,
  "grpc-node.flow_control_window": 16 * 2 ** 20,
  "grpc.enable_channelz": 0,
  "grpc.enable_http_proxy": 0,
}
const grpcAddress = (name: string | undefined): string => `unix:/tmp/${name}.socket`

export const grpcPeer: Peer = (ready, name) =>
  Effect.callback(() => {
    const { Server, ServerCredentials } = loadPeer("@grpc/grpc-js") as Grpc
    const server = new Server(grpcOptions)
    server.register(GRPC_PATH, ({ request }, reply) => reply(null, answerTo(request)), raw, raw, "unary")
    server.bindAsync(grpcAddress(name), ServerCredentials.createInsecure(), () => Effect.runSync(ready))
    return Effect.sync(() => server.forceShutdown())
  })

const grpc: Contender = Effect.gen(function* () {
  const name = uniqueName()
  yield* startPeer(import.meta.url, "grpcPeer", name)
  const { Client, credentials } = loadPeer("@grpc/grpc-js") as Grpc
  const client = new Client(grpcAddress(name), credentials.createInsecure(), grpcOptions)
  yield* Effect.addFinalizer(() => Effect.sync(() => client.close()))
  return (bytes) =>
    Effect.callback<void, Error>((resume) =>
      client.makeUnaryRequest(GRPC_PATH, raw, raw, requestFor(bytes), (error, answer) =>
        resume(error ? Effect.fail(error) : Effect.sync(() => checkEnds(bytes, answer.length, answer))),
      ),
    )
})

export const contenders: Readonly<Record<string, Contender>> = {
  "effect-ipc": ours("Fetch"),
  "effect-ipc, copied in": ours("Copy"),
  net,
  "child_process.fork": fork,
  zeromq,
  "@grpc/grpc-js": grpc,
}
