import { writeFileSync } from "node:fs"
import { join } from "node:path"
import { pathToFileURL } from "node:url"
import { describe, expect, it } from "vitest"
import { hasTool } from "../../../test/support/tools.ts"
import { cli, lastJson, patience, root, scratchFolder } from "./support.ts"

const folder = scratchFolder()
const write = (name: string, text: string) => {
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

describe.concurrent("compat", patience, () => {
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

    it("compares one with a module", async () => expect((await cli(["compat", old, oldModule])).status).toBe(0))
  })
})
