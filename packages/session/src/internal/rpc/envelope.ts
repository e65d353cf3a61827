// The envelope of an RPC message, as bytes. Its body has been encoded already. docs/wire-format.md describes the format.
import { type Region } from "#core/internal"
import { withWords } from "#transport/link"
import { Body, type Shape } from "./codec/Body.ts"

export type RequestId = string | number

export interface Request {
  readonly _tag: "Request"
  readonly id: RequestId
  readonly tag: string
  readonly payload: Body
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
  | { readonly _tag: "Chunk"; readonly requestId: RequestId; readonly values: Body }
  | { readonly _tag: "Exit"; readonly requestId: RequestId; readonly exit: Body }
  | { readonly _tag: "Defect"; readonly defect: Body }
  | { readonly _tag: "Eof" | "Ping" | "Pong" }
  /** From a server: tags that it serves, each with the fingerprint of its payload, or 0 while that is unknown. */
  | { readonly _tag: "Rpcs"; readonly fingerprints: ReadonlyMap<string, number> }
  /** From a server: it begins no more calls. Of those that it has not answered, it has begun these alone. */
  | { readonly _tag: "Closing"; readonly begun: ReadonlyArray<RequestId> }

export type Answer = Extract<Message, { _tag: "Exit" | "Chunk" }>

const kinds = [
  "Request",
  "Exit",
  "Chunk",
  "Ack",
  "Interrupt",
  "Defect",
  "Eof",
  "Ping",
  "Pong",
  "Rpcs",
  "Closing",
] as const
const shapes: ReadonlyArray<Shape> = ["unknown", "call", "stream", "streamOfAny"]

const TEXT_ID = 1
const TRACED = 2
const SAMPLED = 4
const DISCARD = 8
const NOTIFICATION = 16
// A body with neither of these is of version 1.
const HAS_BINARY = 32
const HAS_JSON = 64

const SCRATCH_BYTES = 64 * 1024
/** Up to here, a loop is quicker than a call into Node. */
const SHORT_TEXT = 64

export const bodyOf = (message: Message): Body | undefined => {
  if (message._tag === "Request") return message.payload
  if (message._tag === "Exit") return message.exit
  if (message._tag === "Chunk") return message.values
  return message._tag === "Defect" ? message.defect : undefined
}

const scratch: Buffer = withWords(Buffer.allocUnsafeSlow(SCRATCH_BYTES))
const scratchView = new DataView(scratch.buffer)

/** One message's bytes, which last until the next is written. */
export class Writer {
  bytes: Buffer = scratch
  end = 0
  #data: DataView = scratchView

  write(message: Message): void {
    this.reset()
    scratch[0] = kinds.indexOf(message._tag)
    scratch[1] = 0
    this.end = 2
    if (message._tag === "Request") this.#request(message)
    else if ("requestId" in message) this.#id(message.requestId)
    else if (message._tag === "Rpcs") this.#rpcs(message.fingerprints)
    else if (message._tag === "Closing") this.#ids(message.begun)
    const body = bodyOf(message)
    if (body?.version1 !== undefined) this.#raw(body.version1)
    else if (body !== undefined) this.#body(body, message._tag === "Request")
  }

  /** Lets go of a large message. */
  reset(): void {
    this.bytes = scratch
    this.#data = scratchView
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
    this.#count(headers.length)
    for (const [name, value] of headers) {
      this.#text(name)
      this.#text(value)
    }
  }

  #id(id: RequestId): void {
    if (typeof id === "number") {
      this.#number(id)
    } else {
      scratch[1]! |= TEXT_ID
      this.#text(id)
    }
  }

  #body({ binary, expected, fingerprint, json, mark }: Body, isRequest: boolean): void {
    this.bytes[1]! |= (binary === undefined ? 0 : HAS_BINARY) | (json === undefined ? 0 : HAS_JSON)
    if (isRequest) {
      this.#reserve(1)[this.end++] = shapes.indexOf(expected?.shape ?? "unknown")
      this.#number(expected?.exit ?? 0)
      this.#number(expected?.chunk ?? 0)
    }
    this.#number(mark)
    if (json !== undefined) this.#text(json)
    if (binary === undefined) return
    this.#number(fingerprint)
    this.#raw(binary)
  }

  #rpcs(fingerprints: ReadonlyMap<string, number>): void {
    this.#count(fingerprints.size)
    for (const [tag, fingerprint] of fingerprints) {
      this.#text(tag)
      this.#number(fingerprint)
    }
  }

  #ids(ids: ReadonlyArray<RequestId>): void {
    this.#count(ids.length)
    for (const id of ids) {
      this.#reserve(1)[this.end++] = typeof id === "number" ? 0 : TEXT_ID
      if (typeof id === "number") this.#number(id)
      else this.#text(id)
    }
  }

  #number(number: number): void {
    this.#reserve(8)
    this.#data.setFloat64(this.end, number, true)
    this.end += 8
  }

  #count(count: number): void {
    this.#reserve(4)
    this.#data.setUint32(this.end, count, true)
    this.end += 4
  }

  #raw(bytes: Uint8Array): void {
    this.#reserve(bytes.length).set(bytes, this.end)
    this.end += bytes.length
  }

  #text(text: string): void {
    const bytes = this.#reserve(4 + (text.length <= SCRATCH_BYTES ? 3 * text.length : Buffer.byteLength(text)))
    const start = this.end + 4
    let size = 0
    if (text.length <= SHORT_TEXT) {
      for (let code; size < text.length && (code = text.charCodeAt(size)) < 0x80; size++) bytes[start + size] = code
    }
    if (size < text.length) size = bytes.write(text, start)
    this.#data.setUint32(this.end, size, true)
    this.end = start + size
  }

  #reserve(more: number): Buffer {
    if (this.end + more <= this.bytes.length) return this.bytes
    const larger = Buffer.allocUnsafeSlow(2 * this.end + more)
    this.bytes.copy(larger, 0, 0, this.end)
    this.#data = new DataView(larger.buffer)
    return (this.bytes = larger)
  }
}

/** Reads one message from bytes that nobody else writes to. Its body is a view of them. */
class Reader {
  readonly #bytes: Buffer
  readonly #data: DataView
  readonly #end: number
  #at: number

  constructor({ bytes, data, length, start }: Region) {
    this.#bytes = bytes
    this.#data = data
    this.#at = start
    this.#end = start + length
  }

  message(): Message {
    const _tag = kinds[this.#byte()]
    const flags = this.#byte()
    if (_tag === undefined) throw new RangeError("a message of an unknown kind")
    if (_tag === "Eof" || _tag === "Ping" || _tag === "Pong") return { _tag }
    if (_tag === "Defect") return { _tag, defect: this.#body(flags) }
    if (_tag === "Rpcs")
      return { _tag, fingerprints: new Map(this.#list(() => [this.#text(), this.#number()] as const)) }
    if (_tag === "Closing") return { _tag, begun: this.#list(() => this.#id(this.#byte())) }
    const requestId = this.#id(flags)
    if (_tag === "Request") return this.#request(requestId, flags)
    if (_tag === "Exit") return { _tag, requestId, exit: this.#body(flags) }
    return _tag === "Chunk" ? { _tag, requestId, values: this.#body(flags) } : { _tag, requestId }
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
      payload: this.#body(flags, true),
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
    return this.#data.getUint32(this.#take(4), true)
  }

  #text(): string {
    const start = this.#take(this.#count())
    return this.#bytes.toString(undefined, start, this.#at)
  }

  #byte(): number {
    return this.#bytes[this.#take(1)]!
  }

  #number(): number {
    return this.#data.getFloat64(this.#take(8), true)
  }

  #id(flags: number): RequestId {
    return flags & TEXT_ID ? this.#text() : this.#number()
  }

  #list<A>(read: () => A): Array<A> {
    const items: Array<A> = []
    for (let left = this.#count(); left > 0; left--) items.push(read())
    return items
  }

  #body(flags: number, isRequest = false): Body {
    const body = new Body()
    if ((flags & (HAS_BINARY | HAS_JSON)) === 0) {
      body.version1 = this.#rest()
      return body
    }
    if (isRequest)
      body.expected = { shape: shapes[this.#byte()] ?? "unknown", exit: this.#number(), chunk: this.#number() }
    body.mark = this.#number()
    if (flags & HAS_JSON) body.json = this.#text()
    if (flags & HAS_BINARY) {
      body.fingerprint = this.#number()
      body.binary = this.#rest()
    }
    return body
  }

  #rest(): Uint8Array {
    return new Uint8Array(this.#data.buffer, this.#at, this.#end - this.#at)
  }
}

/** For a region that nobody else writes to. Throws a RangeError. */
export const readMessage = (region: Region): Message => new Reader(region).message()
