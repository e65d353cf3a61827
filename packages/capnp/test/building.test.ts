import * as capnpTs from "capnp-ts"
import * as std from "capnp-ts/src/std/schema.capnp.js"
import { spawnSync } from "node:child_process"
import { closeSync, openSync, readFileSync, readSync } from "node:fs"
import { fileURLToPath } from "node:url"
import { describe, expect, it } from "vitest"
import { seeded } from "../../../test/support/random.ts"
import { Capnp, CapnpError } from "../src/index.ts"
import * as Internal from "../src/internal/index.ts"
import { Drawing, Point } from "./fixtures/sample.capnp.ts"
import { randomValue } from "./randomTypes.ts"
import { dirtyAllocator, failure, messageFrom, readerOf, reread, run, segmentsOf } from "./support.ts"

const built = (fill: (drawing: Capnp.Builder<typeof Drawing>) => void) =>
  run(Capnp.decode(Drawing, run(Capnp.build(Drawing, fill))))

describe("builders", () => {
  it("sets every kind of field in place", () => {
    const value = built((drawing) => {
      drawing.title = "plan"
      const circle = drawing.initShape().initCircle()
      circle.radius = 2
      circle.initCentre().x = 4
      drawing.initWeights(2)[1] = 0.5
      drawing.initRows(2).init(1, 1).set(0, "cell")
      drawing.initMask(9).set(8, true)
      const layers = drawing.initLayers(2)
      layers.init(0).title = "first"
      layers.set(1, { title: "second" })
      drawing.initCaption().first = "by me"
      drawing.initExtra(Point).x = 6
    })
    expect(value).toMatchObject({
      title: "plan",
      shape: { _tag: "circle", circle: { radius: 2, centre: { x: 4, y: -7 } } },
      weights: Float32Array.of(0, 0.5),
      rows: [[], ["cell"]],
      mask: [...Array(8).fill(false), true],
      layers: [{ title: "first" }, { title: "second" }],
      caption: { first: "by me" },
    })
    expect(value.extra.as(Point).x).toBe(6)
  })

  it("reserves Data for a file to be read into", () => {
    const content = new Uint8Array(readFileSync(import.meta.filename))
    const file = openSync(import.meta.filename, "r")
    expect(built((drawing) => readSync(file, drawing.initPixels(content.length))).pixels).toEqual(content)
    closeSync(file)
  })

  it("encodes into memory that it is given, if there is room", () => {
    const into = new Uint8Array(40).fill(0xee).subarray(8)
    const bytes = run(Capnp.encode(Point, { x: 1 }, { into }))
    expect([bytes.buffer === into.buffer, bytes]).toEqual([true, run(Capnp.encode(Point, { x: 1 }))])
    expect(run(Capnp.encode(Drawing, {}, { into }))).toEqual(run(Capnp.encode(Drawing, {})))
  })

  it("leaves no trace of a value that was replaced, and its neighbours as they were", () => {
    const bytes = run(
      Capnp.build(Drawing, (drawing) => {
        drawing.title = "secret"
        drawing.rows = [["kept"]]
        drawing.title = "public"
        drawing.initShape().label = "secret"
        drawing.initShape().initNothing()
        const layers = drawing.initLayers(1)
        layers.set(0, { rows: [["secret"]] })
        layers.set(0, {})
        expect(() => (drawing.rows = [["secret", 3 as never]])).toThrow(CapnpError.InvalidValue)
      }),
    )
    expect(Buffer.from(bytes).includes("secret")).toBe(false)
    expect(run(Capnp.decode(Drawing, bytes))).toMatchObject({
      title: "public",
      rows: [["kept"]],
      shape: { _tag: "nothing" },
    })
  })

  it("assigns from its own message", () => {
    const value = built((drawing) => {
      drawing.next = { title: "a", next: { title: "b", shape: { _tag: "label", label: "c" } } }
      drawing.next = drawing.next.next
      drawing.shape = drawing.next!.shape!
      const { shape } = drawing
      drawing.shape = shape
    })
    expect(value).toMatchObject({ next: { title: "b" }, shape: { _tag: "label", label: "c" } })
  })

  it("keeps a union as it was if the new member is refused", () => {
    const value = built((drawing) => {
      const shape = drawing.initShape()
      shape.label = "kept"
      expect(() => (shape.outline = [{ x: 0.5 }])).toThrow(CapnpError.InvalidValue)
      expect(() => shape.initOutline(-1)).toThrow(CapnpError.InvalidValue)
    })
    expect(value.shape).toEqual({ _tag: "label", label: "kept" })
  })

  it("lets no old byte through from a dirty or a reused segment", () => {
    const random = seeded(1)
    const reused = new Internal.MessageBuilder(dirtyAllocator(1024))
    for (let round = 0; round < 100; round++) {
      const value = randomValue(random, Drawing) as Drawing
      const clean = new Internal.MessageBuilder({
        allocate: () => Internal.HeapRegion.over(new Uint8Array(1024), true),
      })
      reused.reset()
      for (const builder of [clean, reused]) Internal.writeRoot(Drawing, builder, value)
      expect(Buffer.concat(segmentsOf(reused)).equals(Buffer.concat(segmentsOf(clean)))).toBe(true)
      const source = readerOf(clean)
      clean.reset()
      reused.reset()
      for (const builder of [clean, reused]) Internal.copyMessage(source, builder)
      expect(Buffer.concat(segmentsOf(reused)).equals(Buffer.concat(segmentsOf(clean)))).toBe(true)
    }
  })

  it("does not let a kept builder or view reach the next message", () => {
    const builder = new Internal.MessageBuilder(Internal.heapAllocator)
    const drawing = Internal.initRoot(Drawing, builder)
    const pixels = drawing.initPixels(64)
    builder.reset()
    Internal.writeRoot(Drawing, builder, { title: "next" })
    pixels.fill(0xff)
    expect(() => (drawing.title = "stale")).toThrow(CapnpError.MessageReleased)
    expect(Internal.readRoot(Drawing, readerOf(builder)).title).toBe("next")
  })

  it.each([
    [{ title: 5 }, "Drawing.title"],
    [{ pixels: [1] }, "Drawing.pixels"],
    [{ colours: ["pink"] }, "Drawing.colours[]"],
    [{ rows: "abc" }, "Drawing.rows"],
    [{ layers: [null] }, "Drawing.layers[]"],
    [{ shape: { _tag: "square" } }, "Drawing.shape._tag"],
    [{ caption: { second: { x: 2 ** 31 } } }, "Point.x"],
    [{ extra: {} }, "Drawing.extra"],
  ])("names the field of %j", (init, field) => {
    expect(failure(Capnp.encode(Drawing, init as never))).toMatchObject({ _tag: "InvalidValue", field })
  })

  it("refuses a cyclic value and an oversized field", () => {
    const cyclic: { next?: object } = {}
    cyclic.next = cyclic
    expect(failure(Capnp.encode(Drawing, cyclic)).message).toContain("cyclic")
    expect(failure(Capnp.build(Drawing, (drawing) => drawing.initPixels(2 ** 29))).message).toContain("536870911")
  })

  it("works where code generation is forbidden", () => {
    const script = fileURLToPath(new URL("fixtures/exercise.ts", import.meta.url))
    const [normal, strict] = [[], ["--disallow-code-generation-from-strings"]].map((flags) =>
      spawnSync(process.execPath, [...flags, "--conditions=effect-ipc-source", script], { encoding: "utf8" }),
    )
    expect([strict!.stderr, strict!.status]).toEqual(["", 0])
    expect(strict!.stdout).toContain("in place")
    expect(strict!.stdout).toBe(normal!.stdout)
  })
})

describe("the capnp-ts adapter", () => {
  const Value = Capnp.fromCapnpTs(capnpTs.Message, std.Value)
  const Node = Capnp.fromCapnpTs(capnpTs.Message, std.Node)

  it("sends a struct and reads it with its kind", () => {
    const value = new capnpTs.Message().initRoot(std.Value)
    value.text = "hello"
    const reader = reread(Value, value)
    expect([reader._tag, reader.struct.text, reread(Value, reader).struct.text]).toEqual(["text", "hello", "hello"])
    expect(Internal.kindsOf(Node)).toEqual(["file", "struct", "enum", "interface", "const", "annotation"])
    expect(failure(Capnp.encode(Node, value as never))._tag).toBe("InvalidValue")
  })

  it("sends an element of a list across segments, and keeps capnp-ts off the received bytes", () => {
    const node = new capnpTs.Message().initRoot(std.CodeGeneratorRequest).initNodes(2).get(1)
    node.displayName = "x".repeat(100)
    const builder = new Internal.MessageBuilder(dirtyAllocator(128))
    Internal.writeRoot(Node, builder, node)
    const segments = segmentsOf(builder)
    const { struct } = Internal.readRoot(Node, messageFrom(segments))
    expect([segments.length, struct.displayName, struct.nestedNodes.getLength()]).toEqual([2, "x".repeat(100), 0])
    struct.id = 5n
    expect(segments).toEqual(segmentsOf(builder))
  })
})
