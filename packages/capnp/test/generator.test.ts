import { Arbitrary, Effect, Schema } from "effect"
import { spawnSync } from "node:child_process"
import { chmodSync, existsSync, mkdirSync, readFileSync, symlinkSync } from "node:fs"
import { join } from "node:path"
import { fileURLToPath } from "node:url"
import { describe, expect, it } from "vitest"
import { hasStandardSchemas, hasTool } from "../../../test/support/tools.ts"
import { typeCheck as compileTypes } from "../../../test/support/typeCheck.ts"
import { fromJson, generate, loadType, plugin, render, toJson } from "../src/compiler/index.ts"
import { Capnp } from "../src/index.ts"
import * as Sample from "./fixtures/sample.capnp.ts"
import { Pair } from "./fixtures/shared.capnp.ts"
import { convert, directoryWith, failure, reread, roundTrip, run } from "./support.ts"

const root = fileURLToPath(new URL("../../..", import.meta.url))
const sample = join(import.meta.dirname, "fixtures/sample.capnp")
const source = ["--conditions=effect-ipc-source"]
const simple = "@0xb7a3e1c05d92f846;\nstruct A {\n  # Café.\n  text @0 :Text;\n}\n"

const cli = (args: Array<string>, options: { input?: Uint8Array; env?: NodeJS.ProcessEnv } = {}) =>
  spawnSync(process.execPath, [...source, join(root, "packages/cli/src/bin.ts"), ...args], {
    ...options,
    encoding: "utf8",
  })

const typeCheck = (directory: string, include: Array<string>) =>
  expect(compileTypes(include.map((path) => join(directory, path)))).toEqual(["", 0])

describe("generated modules", () => {
  it("have constants and generics", () => {
    expect([Sample.origin, Sample.primes, Sample.favourite, Sample.swapped]).toEqual([
      { x: 0, y: 0 },
      BigUint64Array.of(2n, 3n, 18446744073709551557n),
      "green",
      { pair: { first: { x: 1, y: -7 }, second: "one" } },
    ])
    const Type = Pair({ list: "Int16" }, Sample.Point)
    expect(Type).toBe(Pair({ list: "Int16" }, Sample.Point))
    expect(roundTrip(Type, { first: [1] })).toEqual({ first: Int16Array.of(1), second: { x: 0, y: -7 } })
  })

  it("and Schemas give types that refuse wrong fields and kinds", () =>
    typeCheck(import.meta.dirname, ["fixtures/types.ts"]))
})

describe.skipIf(!hasTool("capnp", "capnproto"))("the generator", () => {
  it.runIf(hasStandardSchemas())("gives an Arbitrary that works as it is, on Cap'n Proto's own schema", async () => {
    const text = '@0xb7a3e1c05d92f846; struct A { request @0 :import "/capnp/schema.capnp".CodeGeneratorRequest; }'
    const type = await Effect.runPromise(loadType(join(directoryWith({ "a.capnp": text }), "a.capnp"), "A"))
    const values = await Effect.runPromise(
      Arbitrary.sampleEffect(Arbitrary.schema(type.schema), { count: 50, seed: 1 }),
    )
    expect(values).toHaveLength(50)
    for (const value of values) expect(Schema.is(type.schema)(roundTrip(type, value as never))).toBe(true)
  })

  it.runIf(hasStandardSchemas())("gives valid code for awkward names, comments and imports", async () => {
    const awkward = `@0xd1c9a7e35b08f264;
      using Other = import "sub dir/it's.capnp";
      struct Capnp {
        # */ ends a comment, \u2028 a line, and \${this} or \`that\` a template. @internal
        # @ts-expect-error \\
        constructor @0 :Text; default @1 :Uint8Array; toString @2 :Data; prototype @3 :Other.Back;
        initDefault @4 :Bool; imported @5 :import "/capnp/schema.capnp".CapnpVersion;
        union { class @6 :Void; valueOf @7 :Inner; remote @8 :Remote; }
        struct Inner { struct Inner { of @0 :Object.Inner; } }
      }
      interface Remote { struct Nested {} }
      struct Uint8Array { bytes @0 :List(UInt8); }
      struct Object { enum Inner { null @0; constructor @1; } }
      struct T {}
      struct Outer(T) { struct In(T) { a @0 :T; b @1 : .T; c @2 :Outer; } }
      struct Endless { again @0 :Endless; }
      const default :Float64 = -inf; const new :Text = "\\"\\n"; const undefined :Void = void;
      const point :Uint8Array = (bytes = [1]);
      struct Holder { any @0 :AnyPointer; }
      const held :Holder = (any = .point);`
    const other = `@0xd1c9a7e35b08f265;
      struct Back { to @0 :List(import "../awkward.capnp".Object.Inner); }`
    const use = `import { Effect } from "effect"
      import { Capnp } from "effect-ipc"
      import "./sub dir/it's.capnp.ts"
      import { Capnp_, default_, Endless, held, new_, Uint8Array_ } from "./awkward.capnp.ts"
      const trip = <T extends Capnp.Any>(type: T, init: Capnp.Init<T>) =>
        Effect.runSync(Effect.flatMap(Capnp.encode(type, init), (bytes) => Capnp.decode(type, bytes)))
      const value = trip(Capnp_, { _tag: "class", constructor: "c", toString: undefined, prototype: { to: ["constructor"] } })
      console.log(value.constructor, value.prototype.to, default_, new_.length, trip(Endless, {}), held.any.as(Uint8Array_).bytes[0])`
    const directory = directoryWith({
      "awkward.capnp": awkward,
      "sub dir/it's.capnp": other,
      "use.ts": use,
      "package.json": '{ "type": "module" }',
    })
    mkdirSync(join(directory, "node_modules"))
    symlinkSync(root, join(directory, "node_modules/effect-ipc"))
    symlinkSync(join(root, "node_modules/effect"), join(directory, "node_modules/effect"))
    await Effect.runPromise(
      generate({
        files: ["awkward.capnp", "sub dir/it's.capnp"].map((name) => join(directory, name)),
        importExtension: "ts",
      }),
    )
    typeCheck(directory, ["use.ts"])
    const { stdout, stderr } = spawnSync(process.execPath, [...source, join(directory, "use.ts")], { encoding: "utf8" })
    expect([stderr, stdout]).toEqual(["", "c [ 'constructor' ] -Infinity 2 {} 1\n"])
  })

  it("takes a BOM and CRLF, and names other encodings, also in an import", async () => {
    const directory = directoryWith({
      "plain/a.capnp": simple,
      "windows/a.capnp": `\uFEFF${simple.replaceAll("\n", "\r\n")}`,
      "wide.capnp": Buffer.from(`\uFEFF${simple}`, "utf16le"),
      "importer.capnp": '@0xb7a3e1c05d92f847; struct B { a @0 :import "wide.capnp".A; }',
      "legacy.capnp": Buffer.from(simple, "latin1"),
      "pasted.capnp": simple.replace("text @0", "text\u00a0@0"),
      "mac.capnp": simple.replaceAll("\n", "\r"),
      "swallowed.capnp": "@0xb7a3e1c05d92f847;\r\r# All the rest is one comment.\rstruct B {}\r",
      "imports legacy.capnp": '@0xb7a3e1c05d92f848; struct B { a @0 :import "legacy.capnp".A; }',
      "escaped.capnp": '@0xb7a3e1c05d92f847; const name :Text = "Zo\\xeb";',
      "broken.capnp": "@0xb7a3e1c05d92f847;\nstruct B { a @0 :Missing; }",
    })
    const rendered = (name: string) => render({ files: [join(directory, name)] })
    const message = async (name: string) => (await Effect.runPromise(Effect.flip(rendered(name)))).message
    expect(await Effect.runPromise(rendered("windows/a.capnp"))).toEqual(
      await Effect.runPromise(rendered("plain/a.capnp")),
    )
    for (const name of ["wide.capnp", "importer.capnp"])
      expect(await message(name)).toMatch(/wide\.capnp" is in UTF-16.*Save it as UTF-8$/)
    expect(await message("legacy.capnp")).toContain("is not UTF-8, from line 3")
    expect(await message("pasted.capnp")).toContain("U+00A0 on line 4")
    expect(await message("mac.capnp")).toContain("bare carriage return")
    expect(await message("swallowed.capnp")).toContain("bare carriage return")
    expect(await message("imports legacy.capnp")).toContain('/legacy.capnp" is not UTF-8')
    expect(await message("escaped.capnp")).toContain("text that is not UTF-8")
    expect(await message("broken.capnp")).toMatch(/broken\.capnp:2:.*Missing/)
    expect(await message("absent.capnp")).toMatch(/^Cannot read ".*absent\.capnp": no such file or directory$/)
  })

  it("runs as a command and as a plugin", () => {
    const directory = directoryWith({
      "a.capnp": simple,
      plugin: `#!/bin/sh\nexec "${process.execPath}" ${source[0]} "${root}packages/cli/src/capnpc.ts"`,
    })
    const written = join(directory, "out/a.capnp.ts")
    expect(
      JSON.parse(cli(["generate", join(directory, "a.capnp"), "-o", join(directory, "out"), "--json"]).stdout),
    ).toEqual({ files: [written] })
    expect(existsSync(join(directory, "a.capnp.ts"))).toBe(false)
    chmodSync(join(directory, "plugin"), 0o755)
    expect(spawnSync("capnp", ["compile", "-o./plugin", "a.capnp"], { cwd: directory }).status).toBe(0)
    expect(readFileSync(join(directory, "a.capnp.ts"), "utf8")).toBe(readFileSync(written, "utf8"))
    expect(failure(plugin(Buffer.from(simple))).message).toContain("not the output of `capnp compile`")
  })

  it("says in one line how to install a missing capnp", () => {
    const { status, stderr } = cli(["generate", sample], { env: { PATH: directoryWith({}) } })
    expect(status).toBe(1)
    expect(stderr).toMatch(/^.*apt install capnproto.*\n$/)
  })
})

describe.skipIf(!hasTool("capnp", "capnproto"))("JSON", () => {
  it("is printed by effect-ipc decode as by capnp convert", () => {
    const input = convert(
      "text:binary",
      sample,
      "Drawing",
      '(title = "a", shape = (circle = (radius = 0.1)), layers = [(), ()]) (mask = [true])',
    )
    expect(cli(["decode", sample, "Drawing"], { input }).stdout).toBe(
      convert("binary:json", sample, "Drawing", input).toString(),
    )
    const cut = cli(["decode", sample, "Drawing", "--json"], { input: input.subarray(0, -8) })
    expect([cut.status, JSON.parse(cut.stdout).title]).toEqual([1, "a"])
    expect(cut.stderr).toContain("ends in the middle")
  })

  it.runIf(hasStandardSchemas())("follows the annotations of json.capnp", async () => {
    const annotated = `@0xf2b6d4a8c1e07935;
      using Json = import "/capnp/compat/json.capnp";
      enum Mood { glad @0 $Json.name("very glad"); }
      struct Inner { id @0 :UInt64 $Json.name("ID"); }
      struct A $Json.discriminator(name = "kind", valueName = "value") {
        mood @0 :Mood; hex @1 :Data $Json.hex; base @2 :Data $Json.base64; inner @3 :Inner $Json.flatten(prefix = "in-");
        union { none @4 :Void; some @5 :Text $Json.name("Some"); }
        choice :union $Json.flatten() $Json.discriminator() { left @6 :Int8; right :group $Json.flatten() { far @7 :Bool; } }
        free @8 :Json.Value;
      }`
    const file = join(directoryWith({ "a.capnp": annotated }), "a.capnp")
    const type = await Effect.runPromise(loadType(file, "A"))
    const json =
      '{"mood":"very glad","hex":"0aff","base":"AQI=","in-ID":"7","choice":"right","far":true,"free":{"a":[1,null]},"kind":"Some","value":"v"}'
    const init = run(fromJson(type, json))
    expect(convert("binary:json", file, "A", run(Capnp.encode(type, init)), "--short").toString()).toBe(`${json}\n`)
    expect(run(toJson(type, reread(type, init), { short: true }))).toBe(json)
  })

  it("refuses mistakes by name", async () => {
    const [drawing, wide] = await Effect.runPromise(Effect.all([loadType(sample, "Drawing"), loadType(sample, "Wide")]))
    expect(failure(fromJson(drawing, '{"titel":"a"}')).message).toContain('no field "titel"')
    expect(failure(fromJson(drawing, '{"shape":{"nothing":null,"label":"a"}}')).message).toContain("only one of")
    expect(failure(fromJson(drawing, "{")).message).toContain("not JSON")
    expect(failure(fromJson(wide, '{"signed":9007199254740993}')).message).toContain("in quotes")
    expect((await Effect.runPromise(Effect.flip(loadType(sample, "Drawn")))).message).toContain("It has: Point, Wide")
  })
})
