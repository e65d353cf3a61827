import { assert, it } from "@effect/vitest"
import { Effect } from "effect"
import { SessionServer } from "effect-ipc"
import { execFile } from "node:child_process"
import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import { promisify } from "node:util"
import { start, userNode } from "./support/child.ts"
import { temporaryFolder, uniqueName } from "./support/resources.ts"

const root = join(import.meta.dirname, "..")

it.live("the README's server and client run as they stand", () =>
  Effect.gen(function* () {
    const folder = yield* temporaryFolder
    mkdirSync(join(folder, "node_modules"))
    symlinkSync(root, join(folder, "node_modules/effect-ipc"))
    symlinkSync(join(root, "node_modules/effect"), join(folder, "node_modules/effect"))
    const program = /```ts\n(.*?)```/s.exec(readFileSync(join(root, "README.md"), "utf8"))![1]!
    const name = uniqueName("greeter")
    const file = join(folder, "greet.mjs")
    writeFileSync(file, program.replaceAll('"greeter"', `"${name}"`))

    // The example has no signal handler, so a later server of that name is what tidies up after it.
    yield* Effect.addFinalizer(() => Effect.orDie(Effect.scoped(SessionServer.make(name))))
    yield* start(userNode, [file, "server"])
    const client = Effect.promise(() => promisify(execFile)(userNode, [file], { timeout: 30_000 }))
    for (const output of yield* Effect.all([client, client], { concurrency: 2 })) {
      assert.deepStrictEqual(output, { stdout: "Hello, world!\n", stderr: "" })
    }
  }),
)
