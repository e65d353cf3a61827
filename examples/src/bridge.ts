// Carries a topic to another machine, over Effect's own socket layer.
//
//   there:  node examples/dist/bridge.js import TOPIC HOST PORT    listens, and publishes what comes
//   here:   node examples/dist/bridge.js export TOPIC HOST PORT    subscribes, and sends
//
// The messages cross as a standard Cap'n Proto stream, so they can have any size. Nothing here authenticates or
// encrypts: beyond loopback, use a TLS socket.
import * as NodeSocket from "@effect/platform-node/NodeSocket"
import * as NodeSocketServer from "@effect/platform-node/NodeSocketServer"
import { Cause, Console, Effect, Schema, type Scope, Stream } from "effect"
import { Capnp, PipeSocket, Topic } from "effect-ipc"

const Scan = Capnp.fromSchema(Schema.Struct({ n: Capnp.Int32, points: Schema.Uint8Array }))

interface Address {
  readonly host: string
  readonly port: number
}

const exportTopic = Effect.fn(function* (name: string, address: Address) {
  // A slow network must not hold back the local publishers.
  const scans = yield* Topic.subscriber(name, Scan, { strategy: "sliding" })
  const pipe = yield* PipeSocket.toPipe(yield* NodeSocket.makeNet({ ...address, noDelay: true }))
  yield* Console.log(JSON.stringify({ exporting: name }))
  yield* Stream.runForEach(
    scans.messages,
    Effect.fnUntraced(function* (message) {
      if (message.missed > 0) yield* Console.error(`The network is behind: ${message.missed} scans were skipped`)
      const bytes = yield* Capnp.encode(Scan, message.body)
      yield* message.release
      for (let at = 0; at < bytes.length; at += pipe.maxBlobSize) {
        yield* pipe.send(bytes.subarray(at, at + pipe.maxBlobSize))
      }
    }),
  )
})

const importTopic = Effect.fn(function* (name: string, address: Address) {
  const out = yield* Topic.publisher(name, Scan)
  const server = yield* NodeSocketServer.make(address)
  yield* Console.log(JSON.stringify({ importing: name, address: server.address }))
  yield* server.run((socket) =>
    PipeSocket.toPipe(socket).pipe(
      Effect.flatMap((pipe) => Stream.runForEach(Capnp.readStream(Scan, pipe.blobs), out.publish)),
      Effect.scoped,
      Effect.catch((error) => Console.error(`An exporter has gone: ${error.message}`)),
    ),
  )
})

const [direction, name = "scans", host = "127.0.0.1", port = "7000"] = process.argv.slice(2)
const bridge = direction === "export" ? exportTopic : importTopic
const fiber = Effect.runFork(Effect.scoped<void, Error, Scope.Scope>(bridge(name, { host, port: Number(port) })))
for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => fiber.interruptUnsafe())
fiber.addObserver((exit) => {
  if (exit._tag === "Success" || Cause.hasInterruptsOnly(exit.cause)) return
  console.error(Cause.pretty(exit.cause))
  process.exitCode = 1
})
