// The baseline: a Unix socket from `node:net` that reads into one reused buffer, driven by plain callbacks.
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { connect, createServer, type OnReadOpts, Socket } from "node:net"
import { check, type Peer, type Server, startServer } from "./harness.ts"

export const BLOB_BYTES = 64

const sleeper = new Int32Array(new SharedArrayBuffer(4))
export const oneMillisecond = (): void => void Atomics.wait(sleeper, 0, 0, 1)
/** Just long enough for a peer to fall asleep. Spinning has warmed other code than what wakes it. */
export const warmUpPause = (): void => void Atomics.wait(sleeper, 0, 0, 0.1)

export type OnBytes = (buffer: Buffer, length: number) => void

const reading = (onBytes: OnBytes): OnReadOpts => {
  const buffer = Buffer.alloc(256 * 1024)
  return { buffer, callback: (length) => (onBytes(buffer, length), true) }
}

/** A `Peer` that listens on the name it is given. */
export const netServer =
  (serve: (socket: Socket) => OnBytes): Peer =>
  (ready, name) =>
    Effect.callback(() => {
      createServer({ pauseOnConnect: true }, (accepted) => {
        // A server has no `onread` option, so its socket is wrapped again.
        const options = {
          handle: Reflect.get(accepted, "_handle"),
          onread: reading((buffer, length) => onBytes(buffer, length)),
        }
        const socket = new Socket(options as object).on("error", () => {})
        const onBytes = serve(socket)
      }).listen(`\0${name}`, () => Effect.runSync(ready))
    })

export interface NetClient {
  readonly socket: Socket
  onBytes: OnBytes
}

const netConnect = Effect.fnUntraced(function* (name: string): Effect.fn.Return<NetClient, never, Scope.Scope> {
  const socket = connect({ path: `\0${name}`, onread: reading((buffer, length) => client.onBytes(buffer, length)) })
  const client: NetClient = { socket, onBytes: () => {} }
  yield* Effect.addFinalizer(() => Effect.sync(() => socket.destroy()))
  return client
})

export const netClient = (
  module: string,
  server: string,
  ...args: Array<string>
): Effect.Effect<NetClient, never, Scope.Scope> =>
  Effect.flatMap(startServer(module, server, ...args), ({ name }) => netConnect(name))

export const echoServer: Peer = netServer((socket) => (buffer, length) => socket.write(buffer.subarray(0, length)))

/** Yields the microseconds of each echo. */
export type Echoes = (count: number, between?: () => void) => Effect.Effect<Float64Array, unknown>

export const startNetEchoServer: Effect.Effect<Server, never, Scope.Scope> = startServer(import.meta.url, "echoServer")

export const netEchoesWith = (name: string): Effect.Effect<Echoes, never, Scope.Scope> =>
  Effect.map(
    netConnect(name),
    (client): Echoes =>
      (count, between) =>
        Effect.callback((resume) => {
          const blob = Buffer.alloc(BLOB_BYTES)
          const samples = new Float64Array(count)
          let index = 0
          let start = 0
          const send = (): void => {
            between?.()
            start = performance.now()
            blob[0] = blob[BLOB_BYTES - 1] = index
            client.socket.write(blob)
          }
          client.onBytes = (buffer, length) => {
            check(length === BLOB_BYTES && buffer[0] === blob[0] && buffer[BLOB_BYTES - 1] === blob[0], "echo")
            samples[index] = (performance.now() - start) * 1000
            if (++index < count) send()
            else resume(Effect.succeed(samples))
          }
          send()
        }),
  )

export const netEchoes: Effect.Effect<Echoes, never, Scope.Scope> = Effect.flatMap(startNetEchoServer, ({ name }) =>
  netEchoesWith(name),
)
