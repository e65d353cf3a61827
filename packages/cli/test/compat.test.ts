import { mkdirSync, writeFileSync } from "node:fs"
import { dirname, join } from "node:path"
import { pathToFileURL } from "node:url"
import { describe, expect, it } from "vitest"
import { hasTool } from "../../../test/support/tools.ts"
import { cli, lastJson, longTimeout, root, scratchFolder } from "./support.ts"

const folder = scratchFolder()
const write = (name: string, text: string) => {
  mkdirSync(dirname(join(folder, name)), { recursive: true })
  writeFileSync(join(folder, name), text)
  return join(folder, name)
}
const capnpFile = (name: string, structs: string) => write(name, `@0xb7a3e1c05d92f847;\n${structs}`)
const moduleFile = (name: string, fields: string) =>
  write(
    name,
    `import { Capnp } from ${JSON.stringify(pathToFileURL(join(root, "index.js")))}
     import * as S from ${JSON.stringify(pathToFileURL(join(root, "node_modules/effect/dist/Schema.js")))}
     export const Pay = Capnp.fromSchema(S.Struct({ ${fields} }))`,
  )
const effect = (module: string) => JSON.stringify(pathToFileURL(join(root, `node_modules/effect/dist/${module}.js`)))
const groupFile = (name: string, rpcs: string) =>
  write(
    name,
    `import * as S from ${effect("Schema")}
     import * as Rpc from ${effect("rpc/Rpc")}
     import * as RpcGroup from ${effect("rpc/RpcGroup")}
     import { Id } from "./id.mjs"
     export const Users = RpcGroup.make(${rpcs})`,
  )

describe.concurrent("compat", longTimeout, () => {
  const oldModule = moduleFile("old.mjs", "from: S.String, to: S.String")

  it("compares modules, and exits with 1 if they would misread each other", async () => {
    const appended = await cli([
      "compat",
      oldModule,
      moduleFile("appended.mjs", "from: S.String, to: S.String, at: S.Date"),
    ])
    expect(appended).toEqual({ status: 0, stdout: "Compatible: Pay\n", stderr: "" })
    const swapped = await cli(["compat", oldModule, moduleFile("swapped.mjs", "to: S.String, from: S.String")])
    expect(swapped.status).toBe(1)
    expect(swapped.stdout).toContain("Pay: from\n  old: from (Text) in pointer 0\n  new: to (Text) in pointer 0\n")
  })

  it("says which RPCs fail with an old client or an old server, and which module both versions import", async () => {
    write("id.mjs", `export { Int as Id } from ${effect("Schema")}`)
    const old = groupFile("rpcs1.mjs", 'Rpc.make("Get", { payload: { id: Id } }), Rpc.make("Drop")')
    const now = groupFile("rpcs2.mjs", 'Rpc.make("Get", { payload: { id: S.optionalKey(Id) } }), Rpc.make("Add")')
    const { status, stdout } = await cli(["compat", old, now], { cwd: folder })
    expect([status, ...stdout.trimEnd().split("\n")]).toEqual([
      1,
      "Users.Get fails with an old server: payload.id",
      "  old: expects a number",
      "  new: sends nothing, as it is optional",
      "Users.Drop fails with an old client",
      "  old: has this RPC",
      "  new: has no such RPC",
      "Users.Add is new, so an old server cannot answer it",
      "Not compared: id.mjs: both versions use this one file, so no change in it shows",
      "Not compatible",
    ])
  })

  it("names the checks and transformations of a message type that it did not compare", async () => {
    const old = moduleFile("rules1.mjs", "at: S.Int, name: S.NonEmptyString")
    const now = moduleFile("rules2.mjs", "at: S.DateFromMillis, name: S.NonEmptyString")
    expect(await cli(["compat", old, now, "--strict"])).toMatchObject({
      status: 1,
      stdout: "Not compared: Pay.at: a transformation\nNo mismatch found, but not everything was compared: Pay\n",
    })
  })

  it("does not pass a file that has nothing to compare", async () => {
    const result = await cli(["compat", write("empty.mjs", ""), oldModule])
    expect(result).toMatchObject({ status: 1, stderr: expect.stringContaining("has no message type") })
  })

  describe.skipIf(!hasTool("capnp", "capnproto"))("with .capnp files", () => {
    const old = capnpFile("old.capnp", "struct Pay { from @0 :Text; to @1 :Text; }")

    it("looks both ways", async () => {
      const now = capnpFile("union.capnp", "struct Pay { from @0 :Text; union { to @1 :Text; all @2 :Data; } }")
      expect(lastJson(await cli(["compat", old, now, "--json"]))).toMatchObject({
        compatible: false,
        mismatches: [{ type: "Pay", old: "to (Text) in pointer 1" }],
      })
    })

    it("reports a type that is gone, until it is told the new name", async () => {
      const now = capnpFile("renamed.capnp", "struct Transfer { from @0 :Text; to @1 :Text; }")
      expect(lastJson(await cli(["compat", old, now, "--json"]))).toMatchObject({ compatible: false, missing: ["Pay"] })
      expect((await cli(["compat", old, now, "--type", "Pay=Transfer"])).status).toBe(0)
    })

    it("says when both versions import one file, and compares it when each has its own", async () => {
      const main = 'struct Report { speed @0 :import "/units.capnp".Speed; more @1 :AnyPointer; }'
      const [before, after] = ["Float32", "Int64"].map((type) => {
        write(`${type}/units.capnp`, `@0xe2c4a6b8d0f13579; struct Speed { value @0 :${type}; }`)
        return capnpFile(`${type}/main.capnp`, main)
      })
      const args = ["compat", before!, after!, "-I", "Int64", "--json"]
      const shared = await cli(args, { cwd: folder })
      expect([shared.status, lastJson(shared).notCompared]).toMatchObject([
        0,
        [{ where: "Int64/units.capnp" }, { where: "Report.more" }],
      ])
      expect(lastJson(await cli([...args, "--old-import-path", "Float32"], { cwd: folder }))).toMatchObject({
        mismatches: [{ field: "speed.value" }],
        notCompared: [{ where: "Report.more" }],
      })
    })

    it("compares interfaces, capabilities and enums", async () => {
      const source = `enum Mode { read @0; write @1; } interface Base {} interface Other {}
        struct Holder { base @0 :Base; }
        interface Store(T) extends (Base) {
          get @0 (key :Text, limit :UInt32) -> (value :T, size :Int32);
          put @1 [U] (value :U) -> Holder;
          close @2 ();
        }`
      const file = capnpFile("store.capnp", source)
      const compare = async (name: string, changed: string) => {
        const { mismatches } = lastJson(await cli(["compat", file, capnpFile(name, changed), "--json"]))
        return [...new Set(mismatches.map(({ type, field }: Record<string, string>) => `${type}: ${field}`))]
      }
      const appended = source
        .replace("UInt32)", "UInt32, more :Bool = true)")
        .replace("close @2 ();", "end @2 (); add @3 ();")
      expect(await compare("store-safe.capnp", appended)).toEqual([])
      const changed = source
        .replace("limit :UInt32", "limit :Float32")
        .replace("size :Int32", "size :UInt32")
        .replace("close @2 ();", "")
        .replace(" extends (Base)", "")
        .replace(":Base;", ":Other;")
        .replace("read @0; write @1", "read @1; write @0")
      expect(await compare("store-unsafe.capnp", changed)).toEqual([
        "Mode: enumerants",
        "Holder: base",
        "Store.get parameters: limit",
        "Store.get results: size",
        "Store.put results: base",
        "Store: close",
        "Store: its superclasses",
      ])
    })

    it("compares one with a module", async () => expect((await cli(["compat", old, oldModule])).status).toBe(0))
  })
})
