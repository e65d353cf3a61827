// A bare socket or queue, framed here and not by the code under test.
import { assert } from "@effect/vitest"
import { Effect } from "effect"
import { native } from "#native"
import { errno } from "#core/internal"
import type { MessageQueue } from "#transport"

/** What one write held. */
export interface Unit {
  readonly bytes: Buffer
  readonly fd?: number | undefined
}

export interface Line {
  write(unit: Unit): Effect.Effect<void, unknown>
  /** The next `length` bytes of a socket, or the next message of a queue. */
  read(length: number): Effect.Effect<Unit, unknown>
  /** The next blob, past any version or ping. The graceful close is an empty one. */
  readonly blob: Effect.Effect<Unit, unknown>
}

/** Repeats a call of the addon until it would not block. */
export const polled = <A>(call: () => A): Effect.Effect<A> =>
  Effect.suspend(() => {
    const result = call()
    return result === -errno.EAGAIN ? Effect.delay(polled(call), 1) : Effect.succeed(result)
  })

export const socketLine = (socket: number): Line => {
  const read = Effect.fnUntraced(function* (length: number) {
    const bytes = Buffer.alloc(length)
    let fd: number | undefined
    for (let at = 0; at < length;) {
      const result = yield* polled(() => native.receive(socket, bytes, at, length))
      const [size, descriptor] = typeof result === "number" ? [result] : result
      assert.isAbove(size, 0, "the socket has ended")
      fd ??= descriptor
      at += size
    }
    return { bytes, fd }
  })
  let sawVersion = false
  return {
    read,
    write: ({ bytes, fd }) =>
      Effect.map(
        polled(() => native.send(socket, bytes, 0, bytes.length, ...(fd === undefined ? [] : [Int32Array.of(fd)]))),
        (sent) => assert.strictEqual(sent, bytes.length),
      ),
    blob: Effect.gen(function* () {
      if (!sawVersion) assert.strictEqual((yield* read(2)).bytes.readUInt16LE(), 1)
      sawVersion = true
      for (;;) {
        const { bytes, fd } = yield* read(2)
        if (bytes.readUInt16LE() !== 0xffff) return { bytes: (yield* read(bytes.readUInt16LE())).bytes, fd }
      }
    }),
  }
}

export const queueLine = (queue: MessageQueue.MessageQueue): Line => {
  const read = Effect.map(queue.receive, (bytes) => ({ bytes: Buffer.from(bytes) }))
  return {
    read: () => read,
    write: ({ bytes }) => queue.send(bytes),
    blob: Effect.gen(function* () {
      for (;;) {
        const unit = yield* read
        if (unit.bytes.length > 0) return unit
        const isClose = (yield* read).bytes.readBigInt64LE() === 0n
        if (isClose) return unit
      }
    }),
  }
}
