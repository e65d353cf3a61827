import { Effect, Schema, Stream } from "effect"
import { inspect } from "node:util"
import { describe, expect, it } from "vitest"
import { Capnp, CapnpError } from "../src/index.ts"
import * as Internal from "../src/internal/index.ts"
import { Defaults, Drawing, New, Old, Point, Wide } from "./fixtures/sample.capnp.ts"
import { dirtyAllocator, failure, framed, messageFrom, readerOf, reread, roundTrip, run, words } from "./support.ts"

const Note = Capnp.fromSchema(Schema.Struct({ text: Schema.String }))

describe("values", () => {
  it("gives the defaults of a null root, and fresh ones each time", () => {
    const bytes = framed(words(0, 0))
    run(Capnp.read(Defaults, bytes)).data.fill(9)
    expect(run(Capnp.decode(Defaults, bytes))).toEqual({
      flag: true,
      ratio: -1.5,
      colour: "blue",
      text: "défaut",
      data: Uint8Array.of(1, 2),
      point: { x: 3, y: -7 },
      points: [
        { x: 1, y: -7 },
        { x: 0, y: 2 },
      ],
      numbers: Uint16Array.of(5, 6),
    })
  })

  it.each([130n, -1n, 2n ** 32n, 2n ** 53n + 1n, -(2n ** 63n), 2n ** 63n - 1n])("holds %s exactly", (signed) => {
    const value = { signed, unsigned: BigInt.asUintN(64, signed) }
    expect(roundTrip(Wide, value)).toEqual(value)
    const stored = new BigInt64Array(run(Capnp.encode(Wide, value)).buffer)[2]
    expect(stored).toBe(signed ^ -9007199254740993n)
  })

  it.each([
    { signed: 2n ** 63n },
    { signed: -(2n ** 63n) - 1n },
    { unsigned: -1n },
    { unsigned: 2n ** 64n },
    { signed: 1 },
  ])("refuses %o", (init) =>
    expect(failure(Capnp.encode(Wide, init as never))).toMatchObject({
      _tag: "InvalidValue",
      field: `Wide.${Object.keys(init)[0]}`,
    }),
  )

  it("keeps text unchanged at every length", () => {
    for (const piece of ["abcdefghijklmnopqrstuvwxyz", "\uFEFF", "a\0", "é", "abcdefg😀"]) {
      for (const length of [...Array(70).keys(), 511, 512, 513, 20_000]) {
        const text = Array.from(piece.repeat(length)).slice(0, length).join("")
        expect(reread(Note, { text }).text).toBe(text)
      }
    }
    expect(failure(Capnp.encode(Note, { text: "\uD800" })).message).toContain("lone surrogate")
  })

  it("gives numeric lists and Data as views, or as copies where they are not aligned", () => {
    const bytes = run(Capnp.encode(Drawing, { weights: [1.5, 2], pixels: Uint8Array.of(3) }))
    const { weights, pixels } = run(Capnp.read(Drawing, bytes))
    expect(weights.buffer === bytes.buffer && pixels.buffer === bytes.buffer).toBe(true)
    const shifted = Uint8Array.of(0, ...bytes).subarray(1)
    expect(run(Capnp.read(Drawing, shifted)).weights).toEqual(Float32Array.of(1.5, 2))
  })

  it("checks list indexes", () => {
    const { colours } = reread(Drawing, { colours: ["red", "blue"] })
    expect([[...colours], colours.at(-1), colours.at(2), colours.map((_, index) => index)]).toEqual([
      ["red", "blue"],
      "blue",
      undefined,
      [0, 1],
    ])
    for (const index of [-1, 2, 0.5, NaN, 2 ** 32]) expect(() => colours.get(index)).toThrow(CapnpError.InvalidValue)
  })

  it("follows a double far pointer", () => {
    const bytes = framed(words(0b110, 1), words(0b10 | (1 << 3), 2, 0, 1), words(0, 0, 5, 0))
    expect(run(Capnp.decode(Point, bytes))).toEqual({ x: 5, y: -7 })
  })

  it("works at the far end of 4 GiB", () => {
    // Its pages are never touched, so it takes no memory.
    const memory = Internal.HeapRegion.over(new Uint8Array(2 ** 32))
    const starts = [2 ** 32 - 512, 2 ** 31 - 256, 2 ** 32 - 1024, 2 ** 31 + 1024]
    const builder = new Internal.MessageBuilder({ allocate: () => memory.slice(starts.shift()!, 512) })
    const init = {
      title: "é".repeat(200),
      pixels: new Uint8Array(300).fill(1),
      rows: [["short", "a".repeat(40)]],
      weights: Float32Array.of(2),
    }
    Internal.writeRoot(Drawing, builder, init)
    const regions = Array.from({ length: builder.segmentCount }, (_, index) => builder.region(index))
    const reader = Internal.readRoot(Drawing, new Internal.MessageReader(regions, Internal.defaultLimits))
    expect(regions.length).toBeGreaterThan(1)
    expect(Internal.toValue(Drawing, reader)).toMatchObject(init)
    expect([reader.pixels, reader.weights]).toEqual([init.pixels, init.weights])
  })

  it("holds more than 4 GiB in fields of the largest size", () => {
    const Parts = Capnp.fromSchema(Schema.Struct({ parts: Schema.Array(Schema.Uint8Array) }))
    const largest = 2 ** 29 - 1
    const builder = new Internal.MessageBuilder(Internal.heapAllocator)
    const parts = Internal.initRoot(Parts, builder).initParts(9)
    for (let index = 0; index < 9; index++) parts.init(index, largest)[largest - 1] = index
    const regions = Array.from({ length: builder.segmentCount }, (_, index) => builder.region(index))
    const reader = Internal.readRoot(Parts, new Internal.MessageReader(regions, Internal.defaultLimits))
    for (let pass = 0; pass < 100; pass++) {
      expect(reader.parts.map((part) => part[largest - 1])).toEqual([0, 1, 2, 3, 4, 5, 6, 7, 8])
    }
  })

  it("throws from every reader once the message is released", () => {
    const builder = new Internal.MessageBuilder(Internal.heapAllocator)
    Internal.writeRoot(Drawing, builder, { title: "t", rows: [["a"]], layers: [{}], shape: { _tag: "circle" } })
    const message = readerOf(builder)
    const drawing = Internal.readRoot(Drawing, message)
    const { title, rows, layers, extra, caption } = drawing
    expect([title, inspect(rows)]).toEqual(["t", "[ [ 'a' ] ]"])
    expect([rows, extra, caption].map(Internal.messageOf)).toEqual([message, message, message])
    message.release()
    const uses = [
      () => drawing.title,
      () => rows.get(0),
      () => layers.length,
      () => [...layers],
      () => extra.isNull,
      () => extra.as("Text"),
      () => caption.first,
      () => Capnp.has(drawing, "title"),
    ]
    for (const use of uses) expect(use).toThrow(CapnpError.MessageReleased)
    expect(failure(Capnp.toValue(Drawing, drawing))._tag).toBe("MessageReleased")
    expect(failure(Capnp.encode(Drawing, { layers }))._tag).toBe("MessageReleased")
    expect(inspect(drawing)).toBe("[released]")
  })
})

describe("schema evolution", () => {
  const newer = {
    items: [
      { _tag: "place", place: { x: 1, y: 2 }, id: 1, level: "high", note: "n" },
      { _tag: "count", count: 3, id: 2, level: "low", note: "m" },
    ],
    ids: [
      { id: 7, scope: 1 },
      { id: 8, scope: 2 },
    ],
    names: [{ name: "a", alias: "b" }],
    revision: 10n,
  } as const

  it("reads an old message with a new schema, and writes nothing", () => {
    const bytes = run(Capnp.encode(Old, { items: [{ _tag: "count", count: 3, id: 2 }], ids: [7, 8], names: ["a"] }))
    const before = bytes.slice()
    const expected = {
      items: [{ _tag: "count", count: 3, id: 2, level: "low", note: "none" }],
      ids: [
        { id: 7, scope: 4 },
        { id: 8, scope: 4 },
      ],
      names: [{ name: "a", alias: "" }],
      revision: 9n,
    }
    const reader = run(Capnp.read(New, bytes))
    expect(run(Capnp.toValue(New, reader))).toEqual(expected)
    expect(roundTrip(New, { items: reader.items, ids: [...reader.ids], names: reader.names })).toEqual(expected)
    expect(bytes).toEqual(before)
  })

  it("reads a new message with an old schema", () => {
    expect(run(Capnp.decode(Old, run(Capnp.encode(New, newer))))).toEqual({
      items: [
        { _tag: "$unknown", $discriminant: 2, id: 1, level: 1 },
        { _tag: "count", count: 3, id: 2, level: "low" },
      ],
      ids: Uint16Array.of(7, 8),
      names: ["a"],
    })
  })

  it("keeps unknown fields when a reader is written", () => {
    const old = run(Capnp.read(Old, run(Capnp.encode(New, newer))))
    const asNew = (init: Capnp.Init<typeof Old>) => run(Capnp.decode(New, run(Capnp.encode(Old, init))))
    expect(asNew(old)).toEqual(newer)
    expect(asNew({ items: old.items }).items).toEqual(newer.items)
    expect(asNew({ items: [{ _tag: "none" }, old.items.get(0)] }).items[1]).toEqual(newer.items[0])
  })
})

describe("limits", () => {
  const Link = Schema.Struct({
    left: Schema.optionalKey(Schema.suspend((): Schema.Codec<object> => Link)),
    right: Schema.optionalKey(Schema.suspend((): Schema.Codec<object> => Link)),
  })
  const Tree = Capnp.fromSchema(Link)
  const twoPointers = 2 << 16
  const cyclic = framed(words(0, twoPointers, -4, twoPointers, 0, 0))
  // Both pointers of each of 60 structs lead to the next one.
  const doubling = framed(
    words(0, twoPointers, ...Array.from({ length: 60 }, () => [4, twoPointers, 0, twoPointers]).flat(), 0, 0, 0, 0),
  )

  it("reads a million structs in several segments, again and again", () => {
    const builder = new Internal.MessageBuilder(dirtyAllocator(2 ** 21))
    const outline = Array.from({ length: 100_000 }, (_, x) => ({ x }))
    Internal.writeRoot(Drawing, builder, {
      layers: Array.from({ length: 10 }, () => ({ shape: { _tag: "outline", outline } as const })),
    })
    expect(builder.segmentCount).toBeGreaterThan(3)
    const sum = (drawing: Capnp.Reader<typeof Drawing>) => {
      let total = 0
      for (const { shape } of drawing.layers) {
        // The list is fetched on every turn, which must not be charged each time.
        if (shape._tag === "outline")
          for (let index = 0; index < shape.outline.length; index++) total += shape.outline.get(index).x
      }
      return total
    }
    const drawing = Internal.readRoot(Drawing, readerOf(builder))
    for (let pass = 0; pass < 3; pass++) expect(sum(drawing)).toBe(10 * 4_999_950_000)

    const limited = Internal.readRoot(
      Drawing,
      readerOf(builder, Internal.resolveLimits({ maxTraversalBytes: 10_000_000 })),
    )
    sum(limited)
    expect(() => sum(limited)).toThrow(/maxTraversalBytes \(10000000\).*raise that option/)
  })

  it("converts one message any number of times", () => {
    const reader = run(Capnp.read(Note, run(Capnp.encode(Note, { text: "x".repeat(100) })), { maxTraversalBytes: 200 }))
    for (let pass = 0; pass < 10; pass++) expect(run(Capnp.toValue(Note, reader)).text).toHaveLength(100)
  })

  it("stops a cyclic message, even with no limits", () => {
    const stopped = { _tag: "ReadLimitExceeded", option: "maxDepth" }
    expect(failure(Capnp.decode(Tree, cyclic))).toMatchObject(stopped)
    expect(failure(Capnp.decode(Tree, cyclic, { maxDepth: Infinity, maxTraversalBytes: Infinity }))).toMatchObject(
      stopped,
    )
    expect(failure(Capnp.encode(Tree, run(Capnp.read(Tree, cyclic))))).toMatchObject(stopped)
  })

  it("stops an amplifying message: converted, copied or walked", () => {
    const stopped = { _tag: "ReadLimitExceeded", option: "maxTraversalBytes" }
    expect(failure(Capnp.decode(Tree, doubling))).toMatchObject(stopped)
    expect(() =>
      Internal.copyMessage(messageFrom([doubling.subarray(8)]), new Internal.MessageBuilder(Internal.heapAllocator)),
    ).toThrow(CapnpError.ReadLimitExceeded)
    const walk = (node?: { left?: object; right?: object }): number =>
      node ? 1 + walk(node.left) + walk(node.right) : 0
    expect(() => walk(run(Capnp.read(Tree, doubling, { maxTraversalBytes: 2 ** 20 })))).toThrow(
      CapnpError.ReadLimitExceeded,
    )
    const emptyStructs = framed(words(0, 1 << 16, 1, 7, (2 ** 29) << 2, 0))
    expect(failure(Capnp.decode(Old, emptyStructs))).toMatchObject(stopped)
  })

  it("limits segments and size", () => {
    expect(failure(Capnp.read(Point, words(-1, 0)))).toMatchObject({ option: "maxSegments" })
    expect(failure(Capnp.read(Point, framed(words(0, 0), words()), { maxSegments: 1 }))).toMatchObject({
      option: "maxSegments",
    })
    const zeros = Uint8Array.from({ length: 2000 }, (_, index) => (index % 2) * 255)
    expect(failure(Capnp.read(Point, zeros, { packed: true, maxMessageBytes: 2 ** 20 }))).toMatchObject({
      option: "maxMessageBytes",
    })
  })
})

describe.each([false, true])("framing, packed: %s", (packed) => {
  const texts = ["", "x".repeat(300_000), "\0".repeat(5000), "short"]
  const bytes = Buffer.concat(texts.map((text) => run(Capnp.encode(Note, { text }, { packed }))))
  const readAll = (input: Uint8Array, size: number) => {
    const chunks = Array.from({ length: Math.ceil(input.length / size) }, (_, index) =>
      input.subarray(index * size, (index + 1) * size),
    )
    return Stream.runCollect(
      Stream.map(Capnp.readStream(Note, Stream.fromIterable(chunks), { packed }), ({ text }) => text),
    )
  }

  it.each([7, 4099, 2 ** 20])("reads a stream in chunks of %i", async (size) => {
    expect(await Effect.runPromise(readAll(bytes, size))).toEqual(texts)
  })

  it("refuses bytes that are cut short or left over", async () => {
    expect((await Effect.runPromise(Effect.flip(readAll(bytes.subarray(0, -1), 4099))))._tag).toBe("MalformedMessage")
    for (const input of [bytes, bytes.subarray(0, 5), bytes.subarray(0, 0)]) {
      expect(failure(Capnp.decode(Note, input, { packed }))._tag).toBe("MalformedMessage")
    }
  })
})
