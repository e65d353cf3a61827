#!/usr/bin/env node
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import * as NodeServices from "@effect/platform-node/NodeServices"
import * as CliError from "effect/cli/CliError"
import * as Command from "effect/cli/Command"
import * as Effect from "effect/Effect"
import { decode } from "./commands/decode.ts"
import { generate } from "./commands/generate.ts"

Command.make("effect-ipc").pipe(
  Command.withSubcommands([generate, decode]),
  Command.run({ version: "0.1.0" }),
  Effect.catchIf(
    (error) => !CliError.isCliError(error),
    (error) =>
      Effect.sync(() => {
        console.error(error.message)
        process.exitCode = 1
      }),
  ),
  Effect.provide(NodeServices.layer),
  NodeRuntime.runMain,
)
