import { Capnp } from "#capnp"
import { Effect, Schema } from "effect"
import { once } from "node:events"
import { writeFileSync } from "node:fs"
import { join } from "node:path"
import { describe, expect, it } from "vitest"
import { userNode } from "../../../test/support/child.ts"
import { launch } from "../../../test/support/launch.ts"
import { hasTool } from "../../../test/support/tools.ts"
import { bin, cli, longTimeout, scratchFolder } from "./support.ts"

const Line = Capnp.fromSchema(Schema.Struct({ text: Schema.String }), { name: "Line" })
const schema = join(scratchFolder(), "line.capnp")
writeFileSync(schema, Capnp.print(Line))
const args = ["decode", schema, "Line", "--json"]

describe.skipIf(!hasTool("capnp", "capnproto")).concurrent("decode", longTimeout, () => {
  it("reads a flat message on request, and otherwise says how", async () => {
    const input = Effect.runSync(Capnp.encode(Line, { text: "a" }, { flat: true, packed: true }))
    expect(await cli([...args, "--flat", "--packed"], { input })).toMatchObject({ status: 0, stdout: '{"text":"a"}\n' })
    expect(await cli(args, { input })).toMatchObject({ status: 1, stderr: expect.stringMatching(/--flat.*--packed/) })
  })

  it("ends quietly when its reader does, though its input goes on", async () => {
    const message = Effect.runSync(Capnp.encode(Line, { text: "a" }))
    const { child, done } = launch(userNode, [bin, ...args])
    const feeding = setInterval(() => child.stdin.write(message), 10)
    await once(child.stdout, "data")
    child.stdout.destroy()
    expect(await done.finally(() => clearInterval(feeding))).toMatchObject({ status: 0, stderr: "" })
  })
})
