import { Effect, Schema } from "effect"
import { Capnp, type Session, StructuredChannel } from "effect-ipc"

const Parts = { parts: Schema.Array(Schema.Uint8Array) }

export const Body = Capnp.fromSchema(
  Schema.TaggedUnion({ Echo: Parts, Item: { number: Schema.Number, ...Parts }, Count: { count: Schema.Number } }),
)
export type Channel = StructuredChannel.StructuredChannel<typeof Body>

/** Parts small enough for every transport and backing. */
export const partsOf = (bytes: number, fill = 7) =>
  Array.from({ length: Math.ceil(bytes / 8000) }, (_, index) =>
    new Uint8Array(Math.min(8000, bytes - index * 8000)).fill(fill),
  )

export const firstChannel = (session: Session.Session) =>
  Effect.flatMap(session.channel, (channel) => StructuredChannel.make(channel, Body))

/** Sends that many bytes there and back, and yields how many came back right. */
export const echo = Effect.fnUntraced(function* (channel: Channel, bytes: number) {
  const reply = yield* channel.request({ _tag: "Echo", parts: partsOf(bytes) }, { expect: "Echo" })
  const { parts } = yield* Effect.ensuring(reply.value, reply.release)
  return parts.reduce((sum, part) => sum + (Buffer.alloc(part.length, 7).equals(part) ? part.length : 0), 0)
})

/** Echoes, and counts the items that come in order. `gate` runs before each item. */
export const answer = (channel: Channel, gate: Effect.Effect<void> = Effect.void) => {
  let count = 0
  return channel.handle({
    Echo: (message) => message.respond(message),
    Item: ({ body }) => Effect.map(gate, () => body.number === count && count++),
    Count: (message) => message.respond({ _tag: "Count", count }),
  })
}
