// A ring pipe whose other end is a bare socket and plain reads and writes of the memfds.
import { Effect } from "effect"
import { native } from "#native"
import { readSync, writeSync } from "node:fs"
import { uniqueName } from "../../../../test/support/resources.ts"
import { type Pipe, Ring } from "../../src/index.ts"
import { fromHex, hex } from "./queues.ts"

export const HELLO = "ffff72696e670100"
export const SIZE = 262_528
export const RECORDS = 384

const closing = (fd: number) => Effect.acquireRelease(Effect.succeed(fd), () => Effect.sync(() => native.close(fd)))

export const bytesAt = (fd: number, offset: number, length: number) => {
  const bytes = new Uint8Array(length)
  readSync(fd, bytes, 0, length, offset)
  return hex(bytes)
}

export const putAt = (fd: number, offset: number, text: string) =>
  writeSync(fd, fromHex(text), 0, text.length / 2, offset)

export const connect = Effect.fnUntraced(function* (options: Pipe.Options = {}) {
  const acceptor = yield* Ring.listen(uniqueName(), { closeTimeout: 0, ...options })
  const socket = yield* closing(native.connect(acceptor.name))
  const pipe = yield* acceptor.accept
  const ring = yield* closing(native.createMemfd("test", SIZE))
  native.seal(ring, false)
  return {
    pipe,
    /** The ring that the pipe reads. */
    ring,
    put: (offset: number, text: string) => putAt(ring, offset, text),
    offerRing: () => native.send(socket, fromHex(HELLO), 0, 8, Int32Array.of(ring)),
    ringDoorbell: () => native.send(socket, Uint8Array.of(0), 0, 1),
    /** What is waiting in the socket. */
    read: Effect.suspend(() => {
      const bytes = new Uint8Array(64)
      const [size, ...fds] = [native.receive(socket, bytes, 0, 64)].flat()
      return Effect.map(Effect.forEach(fds, closing), () => ({
        bytes: hex(bytes.subarray(0, Math.max(0, size!))),
        fds,
      }))
    }),
  }
})
