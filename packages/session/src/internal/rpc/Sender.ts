import { TransportError } from "#core"
import type { Block, Lending, LendingArena } from "#shm/internal"
import type { Pipe } from "#transport"
import { type Outlet, spend, whenReady } from "#transport/internal"
import * as Effect from "effect/Effect"
import { bodyOf, type Message, Writer } from "./envelope.ts"
import * as Frame from "./frames.ts"
import { LARGE_BYTES } from "./largeBytes.ts"

type Sent = Effect.Effect<void, Pipe.SendError>

export interface SharedMemory {
  readonly lending: Lending
  /** Only this sender writes to it, and never once the lending has ended: the peer keeps what it was lent. */
  readonly arena: LendingArena
}

const writer = new Writer()
const partFrame = Buffer.alloc(Frame.PART_BYTES)

/** Writes RPC messages. Each goes whole or not at all. */
export class Sender {
  readonly #outlet: Outlet
  readonly #memory: SharedMemory | undefined
  readonly #maxMessageBytes: number

  constructor(outlet: Outlet, memory: SharedMemory | undefined, maxMessageBytes: number) {
    this.#outlet = outlet
    this.#memory = memory
    this.#maxMessageBytes = maxMessageBytes
    outlet.write(Frame.HELLO, 0, Frame.HELLO.length)
    outlet.flush()
  }

  /** Starts at once, so run what it returns. It suspends while the peer is behind. */
  send(message: Message): Sent {
    const outlet = this.#outlet
    // An acknowledgement or an interruption is small, and a reader that waited to send one could deadlock.
    const body = bodyOf(message)
    if (body !== undefined && !outlet.isReady) return whenReady(outlet, () => this.send(message))
    const { refusal } = outlet
    if (refusal !== undefined) return Effect.fail(refusal)
    writer.write(message)
    const attached = body?.attached
    if (attached === undefined && writer.end <= outlet.maxBlobSize) {
      outlet.write(writer.bytes, 0, writer.end)
      return this.#flush(writer.end)
    }
    const own = new Uint8Array(writer.bytes.subarray(0, writer.end))
    writer.reset()
    return this.#sendParts([...(attached ?? []), own])
  }

  #flush(size: number): Sent {
    const outlet = this.#outlet
    spend(size)
    outlet.flush()
    return outlet.failure === undefined ? Effect.void : Effect.fail(outlet.failure)
  }

  /** The last part is the message itself. */
  #sendParts(parts: ReadonlyArray<Uint8Array>): Sent {
    const outlet = this.#outlet
    const size = parts.reduce((sum, part) => sum + part.length + Frame.PART_COST, 0)
    if (size > this.#maxMessageBytes) {
      const detail = `the message takes ${size} bytes, and maxMessageBytes is ${this.#maxMessageBytes}`
      return Effect.fail(new TransportError.InvalidArgument({ resource: outlet.resource, detail }))
    }
    const lendAndWrite = (blocks: ReadonlyArray<Block | undefined>): Sent => {
      const write = (): Sent => {
        if (outlet.refusal !== undefined) return Effect.fail(outlet.refusal)
        parts.forEach((part, index) => this.#writePart(part, blocks[index], index === parts.length - 1))
        return this.#flush(size)
      }
      // A pool that the peer does not take is no reason to fail: the bytes are then copied.
      const prepared = this.#memory?.lending.prepare(blocks.filter((block) => block !== undefined)) ?? Effect.void
      return Effect.andThen(Effect.ignore(prepared), () => whenReady(outlet, write))
    }
    return Effect.acquireUseRelease(
      Effect.sync(() => parts.map(({ length }) => this.#allocate(length))),
      lendAndWrite,
      (blocks) => Effect.sync(() => blocks.forEach((block) => block?.release())),
    )
  }

  /** Never waits for room: the peer may keep what it holds for ever. */
  #allocate(size: number): Block | undefined {
    try {
      const block = size < LARGE_BYTES ? undefined : this.#memory?.arena.allocateSegment(size)
      block?.populate()
      return block
    } catch {
      return undefined
    }
  }

  #writePart(part: Uint8Array, block: Block | undefined, isMessage: boolean): void {
    const outlet = this.#outlet
    const lending = this.#memory?.lending
    const { length } = part
    const isLent = block !== undefined && !block.released && length <= block.length && lending!.isReady(block)
    partFrame[0] = isLent ? Frame.LENT_PART : Frame.COPIED_PART
    partFrame[Frame.IS_MESSAGE_AT] = Number(isMessage)
    partFrame.writeUInt32LE(length, Frame.LENGTH_AT)
    partFrame.writeUInt32LE(isLent ? block.poolId : 0, Frame.POOL_AT)
    partFrame.writeUInt32LE(isLent ? block.start : 0, Frame.OFFSET_AT)
    if (isLent) {
      // An array that was transferred meanwhile is empty, and `set` would throw.
      if (length > 0) block.bytes.set(part, block.start)
      lending!.lend(block)
    }
    outlet.write(partFrame, 0, Frame.PART_BYTES)
    if (isLent) return outlet.weigh(length)
    for (let at = 0; at < length; at += outlet.maxBlobSize) {
      outlet.write(part, at, Math.min(at + outlet.maxBlobSize, length))
    }
  }
}
