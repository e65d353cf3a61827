import type { Region } from "#core/internal"
import { type Destination, type Draft, FastFrames, type Outgoing, ScratchDraft, Slab } from "#transport/messages"
import type * as Effect from "effect/Effect"
import { HEADER_BYTES } from "../wire.ts"

/** The most room in a pipe that the frame of a loan takes, with its ballast's header. */
const LOAN_ROOM = 48
const MAX_ROOM = 60 * 1024

export interface Part {
  readonly region: Region
  readonly length: number
}

/** Where publications go. */
export interface Audience extends Destination {
  /** Gives it to every subscriber. Or else to none, and gives what to wait for. */
  deliver(publication: Publication): Effect.Effect<void> | undefined
}

const noParts: ReadonlyArray<Part> = []
/** For the frame of a built message, until it has been written or kept. */
const staging = new Uint8Array(HEADER_BYTES + FastFrames.MAX_INLINE_BYTES)
const keptFrames = new Slab()

const partsOf = ({ builder }: Draft, first: number): Array<Part> =>
  Array.from({ length: builder.segmentCount - first }, (_, index) => ({
    region: builder.region(first + index),
    length: builder.used(first + index),
  }))

/** Messages are often of one size, and making a view costs as much as writing a small one. */
let lastView = { of: staging as Uint8Array, frame: staging as Uint8Array }

const startOf = (bytes: Uint8Array, length: number): Uint8Array => {
  if (lastView.of !== bytes || lastView.frame.length !== length)
    lastView = { of: bytes, frame: bytes.subarray(0, length) }
  return lastView.frame
}

const frameOf = (draft: Draft, inlineBytes: number): Uint8Array => {
  if (draft instanceof ScratchDraft) return startOf(draft.bytes, HEADER_BYTES + inlineBytes)
  const { bytes, start } = draft.builder.region(0)
  staging.set(bytes.subarray(start, start + inlineBytes), HEADER_BYTES)
  return startOf(staging, HEADER_BYTES + inlineBytes)
}

/** One message, written once for all subscribers. */
export class Publication implements Outgoing<never> {
  readonly outlet: Audience
  readonly byteLength: number
  readonly parts: ReadonlyArray<Part>
  /** Its last frame, which has the first segment if that is small. */
  frame: Uint8Array
  /** Given as it is delivered. */
  number = 0
  #draft: Draft | undefined
  #isKept = false
  /** Its sender, the replay, and each subscriber that has no room for it yet. */
  #holders = 1

  /** Takes the draft. */
  constructor(audience: Audience, draft: Draft) {
    const { builder } = draft
    const inlined = builder.used(0) <= FastFrames.MAX_INLINE_BYTES ? 1 : 0
    this.outlet = audience
    this.byteLength = builder.byteLength
    this.parts = builder.segmentCount === inlined ? noParts : partsOf(draft, inlined)
    this.frame = frameOf(draft, inlined * builder.used(0))
    this.#draft = draft
  }

  /** What it takes of a pipe, if its parts are lent. */
  get room(): number {
    return Math.min(this.frame.length + LOAN_ROOM * this.parts.length, MAX_ROOM)
  }

  get segments(): Array<Uint8Array> {
    const inline = this.frame.length > HEADER_BYTES ? [this.frame.subarray(HEADER_BYTES)] : []
    return [
      ...inline,
      ...this.parts.map(({ length, region: { bytes, start } }) => bytes.subarray(start, start + length)),
    ]
  }

  write(): Effect.Effect<void> | undefined {
    return this.outlet.deliver(this)
  }

  keep(): void {
    if (this.#isKept) return
    this.#isKept = true
    this.frame = keptFrames.blob(this.frame, 0, this.frame.length)
    if (this.parts.length === 0) this.#releaseDraft()
  }

  hold(): this {
    this.keep()
    this.#holders++
    return this
  }

  release(): void {
    if (--this.#holders === 0) this.#releaseDraft()
  }

  #releaseDraft(): void {
    this.#draft?.release()
    this.#draft = undefined
  }
}
