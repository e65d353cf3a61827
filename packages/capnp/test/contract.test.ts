import { Schema } from "effect"
import { describe, expect, it } from "vitest"
import { Capnp, CapnpError, CapnpRuntime } from "../src/index.ts"
import * as Internal from "../src/internal/index.ts"
import { dirtyAllocator, readerOf } from "./support.ts"

const Body = Capnp.fromSchema(
  Schema.TaggedUnion({
    Greet: { name: Schema.String, age: Schema.optional(Schema.Int) },
    File: { parts: Schema.Array(Schema.Uint8Array) },
  }),
)

describe("what channels rely on", () => {
  it("writes, reads and converts a tagged union", () => {
    const builder = new Internal.MessageBuilder(Internal.heapAllocator)
    Internal.writeRoot(Body, builder, { _tag: "Greet", name: "Ada", age: 36 })
    const message = readerOf(builder)
    const body = Internal.readRoot(Body, message)
    expect(Internal.kindsOf(Body)).toEqual(["Greet", "File"])
    expect(body._tag === "Greet" && body.name).toBe("Ada")
    expect(Internal.messageOf(body)).toBe(message)
    expect(Internal.toValue(Body, body)).toEqual({ _tag: "Greet", name: "Ada", age: 36 })
    message.release()
    expect(() => body._tag === "Greet" && body.name).toThrow(CapnpError.MessageReleased)
  })

  it.each([512, 8192, 65528])("fits a Data of %i - 8 bytes in a capped segment, and no more", (cap) => {
    const builder = new Internal.MessageBuilder(dirtyAllocator(cap))
    const parts = [new Uint8Array(cap - 8).fill(1), new Uint8Array(3).fill(2)]
    Internal.writeRoot(Body, builder, { _tag: "File", parts })
    expect(Internal.toValue(Body, readerOf(builder))).toEqual({ _tag: "File", parts })
    builder.reset()
    expect(() => Internal.writeRoot(Body, builder, { _tag: "File", parts: [new Uint8Array(cap - 7)] })).toThrow("cap")
  })

  it("builds in place, and retires builders on reset", () => {
    const builder = new Internal.MessageBuilder(dirtyAllocator(512))
    const parts = Internal.initRoot(Body, builder).initFile().initParts(2)
    parts.init(0, 3)[1] = 7
    expect(Internal.toValue(Body, readerOf(builder))).toEqual({
      _tag: "File",
      parts: [Uint8Array.of(0, 7, 0), Uint8Array.of()],
    })
    builder.reset()
    expect(() => parts.init(1, 1)).toThrow(CapnpError.MessageReleased)
  })

  it("takes a type defined by hand, with a far-off struct and an AnyPointer", () => {
    const Offer = CapnpRuntime.structV1<{ readonly magic: number }>({
      name: "Offer",
      dataWords: 1,
      pointers: 0,
      fields: [{ name: "magic", type: "UInt32", offset: 0 }],
    })
    const LogIn = CapnpRuntime.structV1<{
      readonly metadata: Capnp.AnyPointer
      readonly offer: { readonly magic: number }
    }>({
      name: "LogIn",
      dataWords: 0,
      pointers: 31,
      fields: [
        { name: "metadata", type: "AnyPointer", offset: 0 },
        { name: "offer", type: Offer, offset: 30 },
      ],
    })
    const roundTrip = (init: Capnp.Init<typeof LogIn>) => {
      const builder = new Internal.MessageBuilder(Internal.heapAllocator)
      Internal.writeRoot(LogIn, builder, init)
      return Internal.readRoot(LogIn, readerOf(builder))
    }
    const empty = roundTrip({})
    expect([empty.metadata.isNull, Capnp.has(empty, "offer"), empty.offer.magic]).toEqual([true, false, 0])
    expect(empty.metadata.as(Offer).magic).toBe(0)
    const full = roundTrip({ metadata: Capnp.anyPointer(Offer, { magic: 5 }), offer: { magic: 9 } })
    const forwarded = roundTrip({ metadata: full.metadata, offer: full.offer })
    expect([forwarded.metadata.as(Offer).magic, Capnp.has(forwarded, "offer"), forwarded.offer.magic]).toEqual([
      5,
      true,
      9,
    ])
  })
})
