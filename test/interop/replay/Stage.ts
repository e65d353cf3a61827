import { assert } from "@effect/vitest"
import { Effect, type Scope } from "effect"
import { native } from "#native"
import { NativeHandle } from "#core"
import { BipcMq, PosixMq } from "#transport"
import { closeSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { temporaryFolder, uniqueName } from "../../support/resources.ts"
import type { Capture, Role, Step } from "./captures.ts"
import { type Line, polled, queueLine, socketLine } from "./lines.ts"

/** Every recorded name has this in it. */
const RECORDED_NAME = "demo"

/** The sockets, queues and files of a recorded peer, made anew under names of our own. */
export class Stage {
  /** What stands in the recording, and the bytes of equal length that stand for it today. */
  readonly #replacements: Array<readonly [Buffer, Buffer]> = []
  readonly #lines = new Map<string, Line>()
  readonly #passedEnds = new Map<string, number>()
  readonly #descriptors: Array<number> = []
  readonly #name = `x${uniqueName("").slice(0, RECORDED_NAME.length - 1)}`
  readonly #capture: Capture
  readonly #folder: string
  #listener = -1
  #serverPid: number

  static readonly open = Effect.fnUntraced(function* (capture: Capture) {
    const stage = new Stage(capture, yield* temporaryFolder)
    yield* Effect.addFinalizer(() => Effect.orDie(stage.#clear()))
    return stage
  })

  private constructor(capture: Capture, folder: string) {
    this.#capture = capture
    this.#folder = folder
    this.#serverPid = capture.server.pid
    this.replace(Buffer.from(RECORDED_NAME), Buffer.from(this.#name))
    const claimed = (...ids: Array<number>) => Buffer.from(Uint32Array.from(ids).buffer)
    const theirs = capture.events.find(({ decoded }) => decoded?.logInReq)?.decoded!.logInReq!
      .claimedOwnProcessCredentials
    if (theirs === undefined) return
    this.replace(
      claimed(theirs.processId, theirs.userId, theirs.groupId),
      claimed(process.pid, process.geteuid!(), process.getegid!()),
    )
  }

  /** A live server names things by its own PID, and so must a client's pools, in as many bytes as were recorded. */
  serverIs(pid: number) {
    const { server, client } = this.#capture
    this.#serverPid = pid
    const pools = (serverPid: number) => this.textOf(`_${serverPid}_demoCli_1_jem_`)
    const recorded = `${pools(server.pid)}${client.pid}`
    this.replace(Buffer.from(recorded), Buffer.from(pools(pid).padEnd(recorded.length, "1")))
  }

  /** Of a pool that the recorded peer made. */
  poolName(recorded: string) {
    return this.#updated(Buffer.from(recorded)).toString()
  }

  replace(recorded: Buffer, current: Buffer) {
    this.#replacements.push([recorded, current])
  }

  bytesOf(hex: string) {
    return this.#updated(Buffer.from(hex, "hex"))
  }

  #updated(bytes: Buffer) {
    for (const [recorded, current] of this.#replacements) {
      for (let at = bytes.indexOf(recorded); at >= 0; at = bytes.indexOf(recorded, at + 1)) current.copy(bytes, at)
    }
    return bytes
  }

  textOf(recorded: string) {
    return recorded
      .replaceAll(RECORDED_NAME, this.#name)
      .replace(/\/tmp\/run\/bin\/\w+/, process.execPath)
      .replace("/tmp/run", this.#folder)
  }

  /** Of an object that the server made. */
  nameOf(recorded: string) {
    return this.textOf(recorded).replace(/^\//, "").replace(`_${this.#capture.server.pid}_`, `_${this.#serverPid}_`)
  }

  /** Does what a recorded step did to a socket, a queue or the PID file. Other steps do nothing. */
  perform({ op, kind, name, via }: Step): Effect.Effect<void, unknown, Scope.Scope> {
    return Effect.gen({ self: this }, function* () {
      if (op === "connect") this.adopt(via, native.connect(this.nameOf(this.#recorded("abstract-socket").name)))
      if (op === "accept") this.adopt(via, yield* polled(() => native.accept(this.#listener)))
      if (op === "socketpair") {
        const [ours, theirs] = native.socketPair() as [number, number]
        this.adopt(via, ours)
        this.#passedEnds.set(via, this.#own(theirs))
      }
      if (op !== "create") return
      if (kind === "file") writeFileSync(this.textOf(name), `${this.#serverPid}\n`, { mode: 0o600 })
      if (kind === "abstract-socket") this.#listener = this.#own(native.listen(this.nameOf(name)))
      if (this.#capture.events.some((step) => step.via === name)) {
        this.#lines.set(name, queueLine(yield* this.#queues.create(this.nameOf(name))))
      }
    })
  }

  adopt(via: string, fd: number) {
    this.#lines.set(via, socketLine(this.#own(fd)))
  }

  line(via: string): Effect.Effect<Line, unknown, Scope.Scope> {
    return Effect.gen({ self: this }, function* () {
      if (!this.#lines.has(via)) this.#lines.set(via, queueLine(yield* this.#queues.open(this.nameOf(via))))
      return this.#lines.get(via)!
    })
  }

  send({ via, hex, attached }: Step, edit?: (bytes: Buffer) => void): Effect.Effect<void, unknown, Scope.Scope> {
    return Effect.gen({ self: this }, function* () {
      const file =
        attached?.file === undefined ? undefined : yield* NativeHandle.anonymousFile(Buffer.from(attached.file))
      const bytes = this.bytesOf(hex)
      edit?.(bytes)
      yield* (yield* this.line(via)).write({ bytes, fd: file?.fd ?? this.#passedEnds.get(attached?.socket ?? "") })
    })
  }

  /** Checks that a descriptor is what the recorded one was, and keeps it if it is a socket. */
  takeAttached(attached: Step["attached"], fd: number | undefined) {
    assert.strictEqual(fd !== undefined, attached !== undefined, "whether a descriptor is attached")
    if (attached?.socket !== undefined) this.adopt(attached.socket, fd!)
    else if (attached) assert.strictEqual(readFileSync(`/proc/self/fd/${this.#own(fd!)}`, "utf8"), attached.file)
  }

  /** Gives a pool the recorded contents. One that the live server has made is written over. */
  restore({ size, nonZero }: Step, name: string, flag: "wx" | "r+") {
    const pool = Buffer.alloc(size)
    for (const [offset, hex] of nonZero) pool.write(hex, offset, "hex")
    writeFileSync(`/dev/shm/${name}`, this.#updated(pool), { flag, mode: 0o600 })
  }

  /** As when the recorded process exits. */
  hangUp() {
    for (const fd of this.#descriptors.splice(0)) closeSync(fd)
  }

  transportOf(role: Role) {
    const { program, args } = this.#capture[role]
    return /(posix|bipc).mq/.exec(`${program} ${args.join(" ")}`)?.[0].replace("_", "-") ?? "socket"
  }

  get #queues() {
    return this.transportOf("server") === "posix-mq" ? PosixMq : BipcMq
  }

  #recorded(kind: string) {
    return this.#capture.events.find((step) => step.kind === kind)!
  }

  #own(fd: number) {
    assert.isAtLeast(fd, 0)
    this.#descriptors.push(fd)
    return fd
  }

  #clear() {
    this.hangUp()
    for (const name of readdirSync("/dev/shm")) {
      if (new RegExp(`_${this.#name}(Srv)?_`).test(name)) rmSync(`/dev/shm/${name}`, { force: true })
    }
    const queues = this.#capture.events.filter(({ op, kind }) => op === "create" && kind === "posix-mq")
    return Effect.forEach(queues, ({ name }) => PosixMq.remove(this.nameOf(name)))
  }
}
