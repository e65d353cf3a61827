// What a topic adds to the frames of a structured channel. docs/wire-format.md describes it.
import { orUndefined } from "#core/internal"
import { FastFrames } from "#transport/messages"
import type { Descriptors, Inlet, Outlet } from "#transport/ports"
import type { SubscriberInfo } from "../Topic.ts"

export const POSITION = 16
export const LENDING_RECORD = 17
export const ARRIVED = 18
export const { HEADER_BYTES } = FastFrames
/** Of the lending records. */
export const LENDING_VERSION = 2

const VERSION = 1
/** With the rest of a greeting, it fits one blob. */
export const MAX_DESCRIPTION_BYTES = 60 * 1024

const header = new Uint8Array(HEADER_BYTES)
const headerData = new DataView(header.buffer)

export const typeOfFrame = ({ bytes, length, start }: Inlet): number =>
  length < HEADER_BYTES ? 0 : bytes[start + 6]! | (bytes[start + 7]! << 8)

export const numberOfFrame = ({ bytes, start }: Inlet): number =>
  FastFrames.uint32At(bytes, start) + (FastFrames.uint32At(bytes, start + 4) & 0xffff) * 2 ** 32

export const numberMessage = (frame: Uint8Array, number: number): void => {
  FastFrames.setHeader(headerData, FastFrames.MESSAGE, number)
  for (let index = 0; index < HEADER_BYTES; index++) frame[index] = header[index]!
}

export const writeNumber = (outlet: Outlet, type: typeof POSITION | typeof ARRIVED, number: number): void => {
  FastFrames.setHeader(headerData, type, number)
  outlet.write(header, 0, HEADER_BYTES)
}

export const writeRecord = (outlet: Outlet, record: Uint8Array, descriptors: Descriptors | undefined): void => {
  const frame = new Uint8Array(HEADER_BYTES + record.length)
  FastFrames.setHeader(headerData, LENDING_RECORD, 0)
  frame.set(header)
  frame.set(record, HEADER_BYTES)
  outlet.write(frame, 0, frame.length, descriptors)
}

/** The position that a peer shows, given one that it has reached. It shows how far it is past `start`, modulo 2^32. */
export const shownPosition = (inlet: Inlet, start: number, reached: number): number =>
  reached + Math.max(0, (inlet.shownCount - (reached - start)) | 0)

const isCount = (value: unknown): value is number => Number.isSafeInteger(value) && (value as number) >= 0

const parseObject = (bytes: Uint8Array): Record<string, unknown> =>
  Object(orUndefined((): unknown => JSON.parse(Buffer.from(bytes).toString())))

/** A publisher's first words to a subscriber. */
export interface Greeting {
  readonly id: string
  readonly pid: number
  /** The number of the last message that is not for this subscriber. */
  readonly start: number
  /** How many of the first messages are replayed ones, which may be more than its capacity. */
  readonly replayed: number
  readonly description: Uint8Array | undefined
}

export const encodeGreeting = ({ description, ...fields }: Greeting): Uint8Array =>
  Buffer.concat([Buffer.from(`${JSON.stringify({ version: VERSION, ...fields })}\0`), description ?? Buffer.alloc(0)])

export const decodeGreeting = (blob: Uint8Array): Greeting | undefined => {
  const end = blob.indexOf(0)
  const { id, pid, replayed, start, version } = parseObject(blob.subarray(0, end))
  if (version !== VERSION || typeof id !== "string") return undefined
  if (!isCount(pid) || !isCount(start) || !isCount(replayed)) return undefined
  return { id, pid, start, replayed, description: end + 1 < blob.length ? blob.subarray(end + 1) : undefined }
}

/** What a publisher tells whoever connects to it. */
export interface Status {
  readonly published: number
  readonly bytes: number
  readonly subscribers: ReadonlyArray<SubscriberInfo>
}

export const encodeStatus = ({ subscribers, ...totals }: Status): Array<Uint8Array> =>
  [totals, ...subscribers].map((part) => Buffer.from(JSON.stringify(part)))

export const decodeStatus = (blobs: ReadonlyArray<Uint8Array>): Status | undefined => {
  const [{ bytes, published } = {}, ...rest] = blobs.map(parseObject)
  const subscribers = rest.flatMap(({ capacity, lag, pid, strategy }): Array<SubscriberInfo> => {
    const isKnown = strategy === "suspend" || strategy === "dropping" || strategy === "sliding"
    return isKnown && isCount(pid) && isCount(capacity) && isCount(lag) ? [{ pid, strategy, capacity, lag }] : []
  })
  return isCount(published) && isCount(bytes) ? { published, bytes, subscribers } : undefined
}
