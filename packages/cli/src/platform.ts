// The little that the command needs of Node. Effect's own platform packages ask for a newer Node than we do.
import type * as Command from "effect/cli/Command"
import * as Effect from "effect/Effect"
import * as FileSystem from "effect/FileSystem"
import * as Layer from "effect/Layer"
import * as Path from "effect/Path"
import { type PlatformError, systemError } from "effect/PlatformError"
import { ChildProcessSpawner } from "effect/process/ChildProcessSpawner"
import * as Runtime from "effect/Runtime"
import * as Sink from "effect/Sink"
import * as Stdio from "effect/Stdio"
import * as Stream from "effect/Stream"
import * as Terminal from "effect/Terminal"

const failureOf = (method: string, cause: unknown): PlatformError =>
  systemError({ _tag: "Unknown", module: "Stdio", method, cause })

const sinkOf = (name: "stdout" | "stderr"): Sink.Sink<void, string | Uint8Array, never, PlatformError> =>
  Sink.forEach((chunk: string | Uint8Array) =>
    Effect.callback<void, PlatformError>((resume) => {
      process[name].write(chunk, (error) => resume(error ? Effect.fail(failureOf(name, error)) : Effect.void))
    }),
  )

const stdin: Stream.Stream<Uint8Array, PlatformError> = Stream.unwrap(
  Effect.sync(() => {
    const chunks: AsyncIterator<Uint8Array> = process.stdin[Symbol.asyncIterator]()
    // The iterator's own `return` would wait for the read in progress, and so for input that may never come.
    const withoutReturn = { [Symbol.asyncIterator]: () => ({ next: () => chunks.next() }) }
    return Stream.fromAsyncIterable(withoutReturn, (cause) => failureOf("stdin", cause))
  }),
).pipe(Stream.ensuring(Effect.sync(() => process.stdin.destroy())))

const stdio = Stdio.make({
  args: Effect.sync(() => process.argv.slice(2)),
  stdinIsTerminal: Effect.sync(() => process.stdin.isTTY === true),
  stdoutIsTerminal: Effect.sync(() => process.stdout.isTTY === true),
  stderrIsTerminal: Effect.sync(() => process.stderr.isTTY === true),
  stdout: () => sinkOf("stdout"),
  stderr: () => sinkOf("stderr"),
  stdin,
})

const unused = Effect.die(new Error("The command has no prompts"))
const terminal = Terminal.make({
  columns: unused,
  rows: unused,
  size: unused,
  readInput: unused,
  readLine: unused,
  display: () => unused,
})

/** `effect/cli` asks for the last three for prompts and file arguments, of which we have none. Commands use `node:fs`. */
export const platform: Layer.Layer<Command.Environment> = Layer.mergeAll(
  Layer.succeed(Stdio.Stdio, stdio),
  Path.layer,
  FileSystem.layerNoop({}),
  Layer.succeed(Terminal.Terminal, terminal),
  Layer.mock(ChildProcessSpawner, {}),
)

const STOP_SIGNALS = ["SIGINT", "SIGTERM"] as const

/** A signal interrupts the command, so that its Scopes close. */
export const runMain: <A, E>(command: Effect.Effect<A, E>) => void = Runtime.makeRunMain(({ fiber, teardown }) => {
  let wasStopped = false
  const stop = (): void => {
    wasStopped = true
    fiber.interruptUnsafe(fiber.id)
  }
  for (const signal of STOP_SIGNALS) process.on(signal, stop)
  fiber.addObserver((exit) => {
    for (const signal of STOP_SIGNALS) process.off(signal, stop)
    // Otherwise Node ends by itself, once the output is written.
    teardown(exit, (status) => (wasStopped || status !== 0) && process.exit(status))
  })
})
