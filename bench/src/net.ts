// The baseline: a Unix socket from `node:net` that reads into one reused buffer, driven by plain callbacks.
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { connect, createServer, type OnReadOpts, Socket } from "node:net"
import { check, type Peer, startPeer, uniqueName } from "./harness.ts"

export const BLOB_BYTES = 64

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

export const netClient = Effect.fnUntraced(function* (
  module: string,
  server: string,
): Effect.fn.Return<NetClient, never, Scope.Scope> {
  const name = uniqueName()
  yield* startPeer(module, server, name)
  const socket = connect({ path: `\0${name}`, onread: reading((buffer, length) => client.onBytes(buffer, length)) })
  const client: NetClient = { socket, onBytes: () => {} }
  yield* Effect.addFinalizer(() => Effect.sync(() => socket.destroy()))
  return client
})

export const echoServer: Peer = netServer((socket) => (buffer, length) => socket.write(buffer.subarray(0, length)))

export type Echoes = (count: number, between?: () => void) => Effect.Effect<Float64Array, unknown>

/** Yields the microseconds of each echo. */
export const netEchoes: Effect.Effect<Echoes, never, Scope.Scope> = Effect.map(
  netClient(import.meta.url, "echoServer"),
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
