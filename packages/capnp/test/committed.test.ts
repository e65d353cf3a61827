import { Effect } from "effect"
import { globSync, readFileSync } from "node:fs"
import { join } from "node:path"
import { fileURLToPath } from "node:url"
import { describe, expect, it } from "vitest"
import { hasTool } from "../../../test/support/tools.ts"
import { render } from "../src/compiler/index.ts"

const root = fileURLToPath(new URL("../../..", import.meta.url))
const modules = globSync("{interop,examples,bench,test,packages/*}/**/*.capnp.ts", {
  cwd: root,
  exclude: (path) => /node_modules|dist|scratch/.test(path),
})

describe.skipIf(!hasTool("capnp", "capnproto"))("committed generated code", () => {
  it("is found", () => expect(modules).toContain("interop/src/peer.capnp.ts"))

  it.each(modules)("%s is current", async (module) => {
    const committed = readFileSync(root + module, "utf8")
    const runtime = /^import .* from "(.*)"$/m.exec(committed)?.[1]
    // With the schemas whose modules it imports.
    const imports = [...committed.matchAll(/^import \* as .* from "(.*)\.(js|ts)"$/gm)]
    const files = [root + module.slice(0, -".ts".length), ...imports.map(([, path]) => join(root, module, "..", path!))]
    const [file] = await Effect.runPromise(render({ files, runtime, importExtension: imports[0]?.[2] as "js" | "ts" }))
    expect(committed).toBe(file!.text)
  })
})
