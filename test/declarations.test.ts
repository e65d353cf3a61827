import { assert, it } from "@effect/vitest"
import { Effect } from "effect"
import { cpSync, globSync, symlinkSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import { temporaryFolder } from "./support/resources.ts"
import { typeCheck } from "./support/typeCheck.ts"

const root = join(import.meta.dirname, "..")

const program = `
import { Effect, Schema } from "effect"
import { App, Arena, Capnp, Layout, Session, SessionServer, SocketStream, StructuredChannel } from "effect-ipc"

export const Body = Capnp.fromSchema(Schema.TaggedUnion({ Ask: {}, Answer: { text: Schema.String } }))
export const server = SessionServer.make(App.server({ name: "oracle", metadata: Body }))
export const socket = SocketStream.connect("oracle")
export const object = Effect.flatMap(Arena.make(), (arena) => arena.construct(Layout.vector(Layout.float64)))
export const answer = Effect.gen(function* () {
  const session = yield* Session.connect("oracle")
  const channel = yield* StructuredChannel.make(yield* session.channel, Body)
  const { body, value, handle } = yield* channel.request({ _tag: "Ask" }, { expect: "Answer" })
  return { body, value, handle }
})
// @ts-expect-error it is not exported
export type { Endpoint } from "effect-ipc/transport/internal/structured/Endpoint"
`

// The compiler has to name each error in these types, which it can do only through a path that the package exports.
it.live("a project that emits declarations can export values whose types are inferred from ours", () =>
  Effect.gen(function* () {
    const folder = yield* temporaryFolder
    const installed = globSync(["package.json", "index.d.ts", "packages/*/dist/**/*.d.ts"], { cwd: root })
    for (const file of installed) cpSync(join(root, file), join(folder, "node_modules/effect-ipc", file))
    symlinkSync(join(root, "node_modules/effect"), join(folder, "node_modules/effect"))
    writeFileSync(join(folder, "package.json"), '{ "type": "module" }')
    writeFileSync(join(folder, "program.ts"), program)
    assert.deepStrictEqual(typeCheck([join(folder, "program.ts")], { customConditions: [], rootDir: folder }), ["", 0])
  }),
)
