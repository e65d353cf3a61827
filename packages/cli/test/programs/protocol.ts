import { Capnp } from "#capnp"
import { Schema } from "effect"

export const Body = Capnp.fromSchema(
  Schema.TaggedUnion({
    Greet: { name: Schema.String },
    Greeting: { text: Schema.String, bytes: Schema.Uint8Array, count: Schema.BigInt },
    Note: { text: Schema.String },
  }),
)
