import { Effect, Schema } from "effect"
import { Capnp } from "#capnp"
import type { Unit } from "./lines.ts"

const { UInt64 } = Capnp

/** Flow-IPC's header of a structured message, as far as replaying needs it. */
const Header = Capnp.fromSchema(
  Schema.Struct({
    id: UInt64,
    segments: UInt64,
    auth: Schema.Struct({ token: Schema.Struct({ first: UInt64, last: UInt64 }) }),
    originating: Schema.Struct({ id: UInt64 }),
  }),
)

/** The first word of a root struct, where a union has its tag. */
export const Tag = Capnp.fromSchema(Schema.Struct({ tag: Capnp.UInt16 }))

export const decode = <T extends Capnp.Any>(type: T, segments: ReadonlyArray<Buffer>) => {
  const table = new Uint32Array((segments.length + 2) & ~1)
  table.set([segments.length - 1, ...segments.map((segment) => segment.length / 8)])
  return Capnp.decode(type, Buffer.concat([new Uint8Array(table.buffer), ...segments]))
}

export const decodeHeader = (bytes: Buffer) =>
  Effect.map(decode(Header, [bytes]), ({ id, segments, auth, originating }) => ({
    id,
    segments: Number(segments),
    originating: originating.id,
    token: Buffer.from(BigUint64Array.of(auth.token.first, auth.token.last).buffer),
  }))

/** A message of the heap backing: a header, and then as many segments as that says. */
export const readMessage = Effect.fnUntraced(function* (blob: Effect.Effect<Unit, unknown>) {
  const { bytes, fd } = yield* blob
  const header = yield* decodeHeader(bytes)
  const body = yield* Effect.replicateEffect(
    Effect.map(blob, (segment) => segment.bytes),
    header.segments,
  )
  return { ...header, fd, body }
})
