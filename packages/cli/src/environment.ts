// What every command runs in: its services, and how it ends.
import { oneLine } from "#core/text"
import * as CliConfig from "effect/cli/CliConfig"
import * as CliError from "effect/cli/CliError"
import * as CliOutput from "effect/cli/CliOutput"
import type * as Command from "effect/cli/Command"
import * as GlobalFlag from "effect/cli/GlobalFlag"
import * as Console from "effect/Console"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import { readFileSync } from "node:fs"
import { reasonOf } from "./Failure.ts"
import { warn } from "./output.ts"
import { platform } from "./platform.ts"

const FAILED = 1
const MISUSED = 2

const manifest = JSON.parse(readFileSync(new URL("../../../package.json", import.meta.url), "utf8"))

export const version: string = manifest.version
export const effectRange: string = manifest.peerDependencies.effect

/** A mistake in the arguments goes to standard error alone, without the whole help. */
const presenter: CliOutput.Presenter = {
  present: (event) =>
    event._tag === "InvalidInvocation"
      ? Console.error(
          [
            ...event.errors.map((error) => `effect-ipc: ${oneLine(error.message)}`),
            `See \`${event.commandPath.join(" ")} --help\`.`,
          ].join("\n"),
        )
      : CliOutput.defaultPresenter.present(event),
}

export const environment: Layer.Layer<Command.Environment> = Layer.mergeAll(
  platform,
  CliOutput.layerPresenter(presenter),
  CliConfig.layer({ builtIns: [GlobalFlag.Help, GlobalFlag.Version, GlobalFlag.Completions, GlobalFlag.LogLevel] }),
  Layer.succeed(Logger.LogToStderr, true),
)

export const setFailed: Effect.Effect<void> = Effect.sync(() => {
  process.exitCode = FAILED
})

/**
 * Fails the command if its output cannot be written, which the console would hide. EPIPE, as from `head`, is no
 * failure.
 */
export const watchOutput: Effect.Effect<void> = Effect.sync(() => {
  process.stdout.on("error", (error: NodeJS.ErrnoException) => {
    if (error.code === "EPIPE" || process.exitCode === FAILED) return
    console.error(`effect-ipc: cannot write the result: ${reasonOf(error)}`)
    process.exitCode = FAILED
  })
  // Progress is not worth failing for.
  process.stderr.on("error", () => {})
})

export const reportFailure = (error: { readonly message: string }): Effect.Effect<void> =>
  CliError.isCliError(error)
    ? Effect.sync(() => {
        if (error._tag !== "ShowHelp" || error.errors.length > 0) process.exitCode = MISUSED
      })
    : Effect.andThen(warn(error.message), setFailed)
