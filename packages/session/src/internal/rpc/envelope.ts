// The envelope of an RPC message, as bytes. Its body has been encoded already. docs/wire-format.md describes the format.
import { type Region } from "#core/internal"
import type { Body } from "./largeBytes.ts"

export type RequestId = string | number

export interface Request {
  readonly _tag: "Request"
  readonly id: RequestId
  readonly tag: string
  readonly payload: Uint8Array
  readonly headers: ReadonlyArray<[string, string]>
  readonly isNotification?: true | undefined
  readonly discard?: true | undefined
  readonly traceId?: string | undefined
  readonly spanId?: string | undefined
  readonly sampled?: boolean | undefined
}

export type Message =
  | Request
  | { readonly _tag: "Ack" | "Interrupt"; readonly requestId: RequestId }
  | { readonly _tag: "Chunk"; readonly requestId: RequestId; readonly values: Uint8Array }
  | { readonly _tag: "Exit"; readonly requestId: RequestId; readonly exit: Uint8Array }
  | { readonly _tag: "Defect"; readonly defect: Uint8Array }
  | { readonly _tag: "Eof" | "Ping" | "Pong" }

const kinds = ["Request", "Exit", "Chunk", "Ack", "Interrupt", "Defect", "Eof", "Ping", "Pong"] as const

const TEXT_ID = 1
const TRACED = 2
const SAMPLED = 4
const DISCARD = 8
const NOTIFICATION = 16

const SCRATCH_BYTES = 64 * 1024
/** Up to here, a loop is quicker than a call into Node. */
const SHORT_TEXT = 64

export const bodyOf = (message: Message): Body | undefined => {
  if (message._tag === "Request") return message.payload
  if (message._tag === "Exit") return message.exit
  if (message._tag === "Chunk") return message.values
  return message._tag === "Defect" ? message.defect : undefined
}

const scratch = Buffer.allocUnsafeSlow(SCRATCH_BYTES)

/** One message's bytes, which last until the next is written. */
export class Writer {
  bytes: Buffer = scratch
  end = 0

  write(message: Message): void {
    this.reset()
    scratch[0] = kinds.indexOf(message._tag)
    scratch[1] = 0
    this.end = 2
    if (message._tag === "Request") this.#request(message)
    else if ("requestId" in message) this.#id(message.requestId)
    const body = bodyOf(message)
    if (body === undefined) return
    this.#reserve(body.length).set(body, this.end)
    this.end += body.length
  }

  /** Lets go of a large message. */
  reset(): void {
    this.bytes = scratch
  }

  #request({ discard, headers, id, isNotification, sampled, spanId, tag, traceId }: Request): void {
    const isTraced = traceId !== undefined && spanId !== undefined
    scratch[1] =
      (isTraced ? TRACED : 0) | (sampled ? SAMPLED : 0) | (discard ? DISCARD : 0) | (isNotification ? NOTIFICATION : 0)
    this.#id(id)
    this.#text(tag)
    if (isTraced) {
      this.#text(traceId)
      this.#text(spanId)
    }
    this.end = this.#reserve(4).writeUInt32LE(headers.length, this.end)
    for (const [name, value] of headers) {
      this.#text(name)
      this.#text(value)
    }
  }

  #id(id: RequestId): void {
    if (typeof id === "number") {
      this.end = this.bytes.writeDoubleLE(id, this.end)
    } else {
      scratch[1]! |= TEXT_ID
      this.#text(id)
    }
  }

  #text(text: string): void {
    const bytes = this.#reserve(4 + 3 * text.length)
    const start = this.end + 4
    let size = 0
    if (text.length <= SHORT_TEXT) {
      for (let code; size < text.length && (code = text.charCodeAt(size)) < 0x80; size++) bytes[start + size] = code
    }
    if (size < text.length) size = bytes.write(text, start)
    this.end = bytes.writeUInt32LE(size, this.end) + size
  }

  #reserve(more: number): Buffer {
    if (this.end + more <= this.bytes.length) return this.bytes
    const larger = Buffer.allocUnsafeSlow(2 * this.end + more)
    this.bytes.copy(larger, 0, 0, this.end)
    return (this.bytes = larger)
  }
}

/** Reads one message from bytes that nobody else writes to. Its body is a view of them. */
class Reader {
  readonly #bytes: Buffer
  readonly #end: number
  #at: number

  constructor(bytes: Buffer, start: number, end: number) {
    this.#bytes = bytes
    this.#at = start
    this.#end = end
  }

  message(): Message {
    const _tag = kinds[this.#bytes[this.#take(1)]!]
    const flags = this.#bytes[this.#take(1)]!
    if (_tag === undefined) throw new RangeError("a message of an unknown kind")
    if (_tag === "Eof" || _tag === "Ping" || _tag === "Pong") return { _tag }
    if (_tag === "Defect") return { _tag, defect: this.#body() }
    const requestId = flags & TEXT_ID ? this.#text() : this.#bytes.readDoubleLE(this.#take(8))
    if (_tag === "Request") return this.#request(requestId, flags)
    if (_tag === "Exit") return { _tag, requestId, exit: this.#body() }
    return _tag === "Chunk" ? { _tag, requestId, values: this.#body() } : { _tag, requestId }
  }

  #request(id: RequestId, flags: number): Request {
    const tag = this.#text()
    const traceId = flags & TRACED ? this.#text() : undefined
    const spanId = flags & TRACED ? this.#text() : undefined
    const headers: Array<[string, string]> = []
    for (let left = this.#count(); left > 0; left--) headers.push([this.#text(), this.#text()])
    return {
      _tag: "Request",
      id,
      tag,
      payload: this.#body(),
      headers,
      isNotification: flags & NOTIFICATION ? true : undefined,
      discard: flags & DISCARD ? true : undefined,
      traceId,
      spanId,
      sampled: flags & TRACED ? (flags & SAMPLED) !== 0 : undefined,
    }
  }

  #take(size: number): number {
    if (size > this.#end - this.#at) throw new RangeError("a message is cut short")
    return (this.#at += size) - size
  }

  #count(): number {
    return this.#bytes.readUInt32LE(this.#take(4))
  }

  #text(): string {
    const start = this.#take(this.#count())
    return this.#bytes.toString(undefined, start, this.#at)
  }

  #body(): Uint8Array {
    return new Uint8Array(this.#bytes.buffer, this.#bytes.byteOffset + this.#at, this.#end - this.#at)
  }
}

/** For a region that nobody else writes to. Throws a RangeError. */
export const readMessage = ({ bytes, length, start }: Pick<Region, "bytes" | "start" | "length">): Message =>
  new Reader(bytes, start, start + length).message()
