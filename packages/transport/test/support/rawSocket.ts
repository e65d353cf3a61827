import { assert } from "@effect/vitest"
import { Effect } from "effect"
import { native } from "#native"
import { uniqueName } from "../../../../test/support/resources.ts"
import { SocketStream } from "../../src/index.ts"
import { fromHex, hex } from "./queues.ts"

/** A SocketStream whose other end is a bare socket. */
export const withRawPeer = Effect.gen(function* () {
  const acceptor = yield* SocketStream.listen(uniqueName(), { closeTimeout: 0 })
  let fd = native.connect(acceptor.name)
  const hangUp = Effect.sync(() => {
    if (fd >= 0) native.close(fd)
    fd = -1
  })
  yield* Effect.addFinalizer(() => hangUp)
  const pipe = yield* acceptor.accept
  return {
    pipe,
    hangUp,
    /** One `sendmsg`. */
    write: (text: string, ...files: Array<{ fd: number }>) => {
      const bytes = fromHex(text)
      const sent =
        files.length === 0
          ? native.send(fd, bytes, 0, bytes.length)
          : native.send(
              fd,
              bytes,
              0,
              bytes.length,
              Int32Array.from(files, (file) => file.fd),
            )
      assert.strictEqual(sent, bytes.length)
    },
    /** One `recvmsg`. The descriptors are the caller's to close. */
    read: (most: number) => {
      const bytes = new Uint8Array(most)
      const result = native.receive(fd, bytes, 0, most)
      const [size, ...descriptors] = typeof result === "number" ? [result] : result
      return { bytes: hex(bytes.subarray(0, Math.max(size, 0))), descriptors }
    },
  }
})
