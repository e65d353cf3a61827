// A worker as the system sees it: a child process, what it inherits, what it prints, and how it ends.
import { systemError, within } from "#core/internal"
import { hasAddon, native } from "#native"
import type { RawSocket } from "#transport/sockets"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import { constVoid } from "effect/Function"
import { type ChildProcess, spawn } from "node:child_process"
import type { Duplex, Readable, Writable } from "node:stream"
import type { Ending } from "../../PoolError.ts"
import { Tally } from "../tally.ts"
import { SOCKET_FD, TALLY_FD, type Terms, TERMS_VARIABLE } from "../terms.ts"
import type { Settings } from "./settings.ts"

const KEPT_OUTPUT_BYTES = 16 * 1024
/** A process that the worker started may keep its pipes open for ever. */
const LAST_OUTPUT_MILLIS = 250

/** As `console` does, it lets a closed pipe pass. */
const forward = (bytes: Uint8Array, target: Writable): void =>
  void target.write(bytes, (error) => error && target.once("error", constVoid))

const socketPair = (resource: string): readonly [number, number] => {
  const ends = native.socketPair()
  if (typeof ends === "number") throw systemError(ends, "socketpair", resource)
  return ends
}

const spawnWith = (settings: Settings, socket: number | "pipe", tally: Tally): ChildProcess => {
  const { env, execArgv, fastPath, limits, maxMemoryBytes, module } = settings
  const terms: Terms = { parentPid: process.pid, module, limits, fastPath, maxMemoryBytes, tallyIsFile: hasAddon }
  return spawn(process.execPath, [...execArgv, module], {
    env: { ...env, [TERMS_VARIABLE]: JSON.stringify(terms) },
    stdio: ["ignore", "pipe", "pipe", socket, tally.stdio],
  })
}

export class WorkerProcess {
  readonly pid: number
  /** Ours of the pair. Whoever opens the session takes it. */
  readonly socket: RawSocket["stream"]
  readonly tally: Tally
  readonly #child: ChildProcess
  readonly #ending = Deferred.makeUnsafe<Ending>()
  readonly #pipes: ReadonlyArray<Readable>
  #output: Buffer = Buffer.alloc(0)

  private constructor(child: ChildProcess, socket: number | undefined, tally: Tally) {
    this.pid = child.pid!
    this.socket = socket ?? (child.stdio[SOCKET_FD] as Duplex)
    this.tally = tally
    this.#child = child
    // Deno has no entry for an inherited descriptor.
    const tallySocket = (child.stdio[TALLY_FD] ?? null) as Readable | null
    tally.listen(tallySocket)
    this.#pipes = [child.stdout, child.stderr, tallySocket].filter((pipe) => pipe !== null)
    for (const pipe of this.#pipes) pipe.on("error", constVoid)
    child.stdout!.on("data", (bytes: Buffer) => this.#print(bytes, process.stdout))
    child.stderr!.on("data", (bytes: Buffer) => this.#print(bytes, process.stderr))
    child.on("error", constVoid)
    child.on("exit", (exitCode, signal) => Deferred.doneUnsafe(this.#ending, Effect.succeed({ exitCode, signal })))
  }

  /** Fails with the system's error. Call it uninterruptibly, and `close` what it gives. */
  static start(settings: Settings): Effect.Effect<WorkerProcess, Error> {
    return Effect.callback((resume) => {
      let tally: Tally | undefined
      let ends: readonly [number, number] | undefined
      const fail = (error: Error): void => {
        tally?.close()
        if (ends !== undefined) native.close(ends[0])
        resume(Effect.fail(error))
      }
      try {
        tally = new Tally(settings.resource)
        ends = hasAddon ? socketPair(settings.resource) : undefined
        const child = spawnWith(settings, ends?.[1] ?? "pipe", tally)
        if (child.pid === undefined) child.once("error", fail)
        else resume(Effect.succeed(new WorkerProcess(child, ends?.[0], tally)))
      } catch (error) {
        fail(error as Error)
      } finally {
        if (ends !== undefined) native.close(ends[1])
      }
    })
  }

  get exited(): Effect.Effect<Ending> {
    return Deferred.await(this.#ending)
  }

  get output(): string {
    return this.#output.toString()
  }

  kill(): void {
    this.#child.kill("SIGKILL")
  }

  /** Waits for it to exit, kills it after `graceMillis`, and reads what it has left in its pipes. */
  end(graceMillis: number): Effect.Effect<Ending> {
    const killed = (): Effect.Effect<Ending> => {
      this.kill()
      return this.exited
    }
    const drained = Effect.forEach(this.#pipes, (pipe) =>
      Effect.callback<void>((resume) => {
        if (pipe.closed) resume(Effect.void)
        else pipe.once("close", () => resume(Effect.void))
      }),
    )
    return Effect.tap(
      within(this.exited, graceMillis, killed),
      within(drained, LAST_OUTPUT_MILLIS, () => Effect.yieldNow),
    )
  }

  close(): Effect.Effect<void> {
    return Effect.map(this.end(0), () => {
      for (const pipe of this.#pipes) pipe.destroy()
      this.tally.close()
    })
  }

  #print(bytes: Buffer, target: Writable): void {
    this.#output = Buffer.concat([this.#output, bytes]).subarray(-KEPT_OUTPUT_BYTES)
    forward(bytes, target)
  }
}
