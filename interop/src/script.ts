// What both peers share: arguments, scripts, JSON events and test data.
import * as Data from "effect/Data"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { NativeHandle, type SystemError } from "effect-ipc"
import { readSync } from "node:fs"
import { createInterface } from "node:readline"

/** A mistake in the arguments or the script. */
export class ScriptError extends Data.TaggedError("ScriptError")<{ readonly message: string }> {}

/** A verb and `key=value` words: the command line, or one command. A malformed value throws a `ScriptError`. */
export class Words {
  readonly verb: string
  readonly #values = new Map<string, string>()

  constructor(words: ReadonlyArray<string>) {
    this.verb = words.findLast((word) => !word.includes("=")) ?? ""
    for (const word of words) {
      const equals = word.indexOf("=")
      if (equals >= 0) this.#values.set(word.slice(0, equals), word.slice(equals + 1))
    }
  }

  has(key: string): boolean {
    return this.#values.has(key)
  }

  /** The value as it was written. */
  raw(key: string, fallback: string): string {
    return this.#values.get(key) ?? fallback
  }

  /** The value with its `%XX` escapes undone. */
  text(key: string, fallback = ""): string {
    const bytes = Buffer.from(this.raw(key, fallback)).toString("latin1")
    const unescaped = bytes.replace(/%([\da-f]{2})/gi, (_, hex: string) => Buffer.from(hex, "hex").toString("latin1"))
    return Buffer.from(unescaped, "latin1").toString()
  }

  bigint(key: string, fallback: bigint): bigint {
    const value = this.raw(key, String(fallback))
    if (/^-?\d+$/.test(value)) return BigInt(value)
    throw new ScriptError({ message: `${key} must be an integer, not ${JSON.stringify(value)}` })
  }

  number(key: string, fallback: number): number {
    return Number(this.bigint(key, BigInt(fallback)))
  }

  flag(key: string, fallback: boolean): boolean {
    return this.number(key, Number(fallback)) !== 0
  }

  /** The entry of `choices` that the value names. */
  choice<A>(key: string, fallback: string, choices: Readonly<Record<string, A>>): A {
    const value = this.text(key, fallback)
    if (Object.hasOwn(choices, value)) return choices[value]!
    throw new ScriptError({ message: `${key} must be one of ${Object.keys(choices).join(", ")}` })
  }
}

/** One half of `peer.js`. The verb of its arguments is `server` or `client`. */
export type Peer = (args: Words) => Effect.Effect<void, Error, Scope.Scope>

/** Prints one line. Undefined members are left out, and a `bigint` becomes a decimal string. */
export const emit = (event: string, members: object = {}): Effect.Effect<void> =>
  Effect.sync(() => {
    const line = JSON.stringify({ event, ...members }, (_, value) => (typeof value === "bigint" ? `${value}` : value))
    process.stdout.write(`${line}\n`)
  })

/** `category` and `code`, where Flow-IPC has them, and `message`. */
export const errorMembers = (error: unknown): object => {
  if (!(error instanceof Error)) return { message: String(error) }
  const { category, code, message } = error as Error & { readonly category?: string; readonly code?: number }
  return category === undefined ? { message } : { category, code, message }
}

/** Byte `i` is `(seed + i) % 251`. */
export const fill = (target: Uint8Array, seed: number): Uint8Array => {
  for (let index = 0; index < target.length; index++) target[index] = (seed + index) % 251
  return target
}

/** 32-bit FNV-1a. Pass the last result to go on over several parts. */
export const fnv1a = (bytes: Uint8Array, hash = 0x811c9dc5): number => {
  for (let index = 0; index < bytes.length; index++) hash = Math.imul(hash ^ bytes[index]!, 0x01000193)
  return hash >>> 0
}

/** A file holding the command's `fd=TEXT`, if it has that. */
export const fileOf = (
  command: Words,
): Effect.Effect<NativeHandle.NativeHandle | undefined, SystemError, Scope.Scope> =>
  command.has("fd") ? NativeHandle.anonymousFile(Buffer.from(command.text("fd"))) : Effect.succeed(undefined)

/** The first 256 bytes of a received file; empty if it is not seekable. */
export const textIn = (handle: NativeHandle.NativeHandle | undefined): string | undefined => {
  if (handle === undefined) return undefined
  const bytes = Buffer.alloc(256)
  try {
    return bytes.toString("utf8", 0, readSync(handle.fd, bytes, 0, bytes.length, 0))
  } catch {
    return ""
  }
}

/** Times `count=` round trips after a tenth as many, and prints the `bench` event. */
export const bench = Effect.fnUntraced(function* <E, R>(
  command: Words,
  bytes: number,
  roundTrip: Effect.Effect<unknown, E, R>,
): Effect.fn.Return<void, E, R> {
  const count = Math.max(1, command.number("count", 10_000))
  const micros = new Float64Array(count)
  for (let index = -Math.floor(count / 10) - 1; index < count; index++) {
    const start = performance.now()
    yield* roundTrip
    if (index >= 0) micros[index] = (performance.now() - start) * 1000
  }
  micros.sort()
  const percentile = (share: number): number => Number(micros[Math.floor(count * share)]!.toFixed(3))
  yield* emit("bench", { bytes, count, p50Us: percentile(0.5), p99Us: percentile(0.99) })
})

// Made once, so that a server which runs its script for several sessions loses no line between them.
let standardInput: AsyncIterator<string> | undefined

const linesOf = (script: string): Iterator<string> | AsyncIterator<string> =>
  script === "-"
    ? (standardInput ??= createInterface({ input: process.stdin })[Symbol.asyncIterator]())
    : script.split(";").values()

/** Lets the process end though its parent keeps stdin open. */
export const stopReading = (): void => {
  if (standardInput !== undefined) process.stdin.destroy()
}

/** What a peer does for each verb, besides `sleep` and `exit`. Each command has a Scope of its own. */
export type Commands<E> = Readonly<Record<string, (command: Words) => Effect.Effect<unknown, E, Scope.Scope>>>

/** Runs the arguments' `script`, or else `fallback`. */
export const runScript = Effect.fnUntraced(function* <E>(
  args: Words,
  fallback: string,
  commands: Commands<E>,
): Effect.fn.Return<void, E | ScriptError> {
  const lines = linesOf(args.raw("script", fallback))
  for (;;) {
    const line = yield* Effect.promise(async () => lines.next())
    if (line.done === true) return
    const command = new Words(line.value.match(/\S+/g) ?? [])
    const { verb } = command
    if (verb === "") continue
    if (verb === "exit") return
    if (verb === "sleep") yield* Effect.sleep(command.number("ms", 100))
    else if (Object.hasOwn(commands, verb)) yield* Effect.scoped(commands[verb]!(command))
    else return yield* new ScriptError({ message: `unknown command: ${verb}` })
    yield* emit("done", { command: verb })
  }
})
