#!/usr/bin/env node
// The plugin that `capnp compile -o effect-ipc` runs, in the output directory, with its request on standard input.
import { plugin, writeFiles } from "#capnp/compiler"
import * as Effect from "effect/Effect"
import { buffer } from "node:stream/consumers"

const fail = (message: string): void => {
  console.error(message)
  process.exitCode = 1
}

const { EFFECT_IPC_RUNTIME: runtime, EFFECT_IPC_IMPORT_EXTENSION: importExtension = "js" } = process.env

if (process.stdin.isTTY || process.argv.length > 2) {
  fail("This is a plugin for capnp. Run `capnp compile -o effect-ipc X.capnp`, or `effect-ipc generate X.capnp`")
} else if (importExtension !== "js" && importExtension !== "ts") {
  fail("EFFECT_IPC_IMPORT_EXTENSION must be js or ts")
} else {
  await plugin(await buffer(process.stdin), { runtime, importExtension }).pipe(
    Effect.flatMap((files) => writeFiles(files, ".")),
    Effect.catch((error) => Effect.sync(() => fail(error.message))),
    Effect.runPromise,
  )
}
