// How many workers a pool has: starting them, replacing them, and letting them go.
import { after, clearInterval, clearTimeout, setInterval } from "#core/internal"
import type { Message } from "#session/rpc"
import * as Cause from "effect/Cause"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import { WorkerDied, WorkerStartFailed } from "../../PoolError.ts"
import { type Fork, warn } from "./background.ts"
import type { Scheduler } from "./Scheduler.ts"
import type { Settings } from "./settings.ts"
import type { SetUp } from "./SetUp.ts"
import { Worker } from "./Worker.ts"
import { type Fate, live } from "./workerLife.ts"

/** After this many failed starts in a row, a worker is started only for a job that waits. */
const MAX_FAILED_STARTS = 4
const FIRST_RETRY_MILLIS = 100
const LONGEST_RETRY_MILLIS = 2000
/** A worker that ends by itself sooner than this, with no job begun, has failed to start. */
const PROBATION_MILLIS = 10_000
const LOOKS_PER_IDLE_TIME = 4

export class Crew {
  restarts = 0
  readonly #settings: Settings
  readonly #scheduler: Scheduler
  readonly #setUp: SetUp
  readonly #fork: Fork
  readonly #lives = new Set<Fiber.Fiber<void>>()
  /** How many looks in a row found each worker idle, and how many jobs it had been given by then. */
  readonly #idleness = new WeakMap<Worker, { readonly looks: number; readonly jobsTaken: number }>()
  #phase: "opening" | "open" | "closed" = "opening"
  #failedStarts = 0
  #retryTimer: NodeJS.Timeout | undefined = undefined
  #idleTimer: NodeJS.Timeout | undefined = undefined

  constructor(settings: Settings, scheduler: Scheduler, setUp: SetUp, fork: Fork) {
    this.#settings = settings
    this.#scheduler = scheduler
    this.#setUp = setUp
    this.#fork = fork
    scheduler.onChange = () => this.#adjust()
  }

  /** Starts the first workers, and at least one, so that a module which cannot start shows now. */
  open(): Effect.Effect<void, WorkerStartFailed> {
    const { idleMillis, max, min } = this.#settings
    const first = Array.from({ length: Math.max(min, 1) }, () => this.#hire())
    const ready = Effect.forEach(first, (worker) => Deferred.await(worker.ready), { concurrency: "unbounded" })
    return Effect.map(ready, () => {
      this.#phase = "open"
      const period = Math.min(Math.ceil(idleMillis / LOOKS_PER_IDLE_TIME), 2 ** 31 - 1)
      if (min < max && idleMillis < Infinity) this.#idleTimer = setInterval(() => this.#dismissIdle(), period).unref()
      this.#adjust()
    })
  }

  /** Interrupts the jobs, and waits until every worker has exited or been killed. */
  close(): Effect.Effect<void> {
    this.#phase = "closed"
    clearInterval(this.#idleTimer)
    clearTimeout(this.#retryTimer)
    this.#scheduler.close()
    this.#adjust()
    return Effect.asVoid(Fiber.awaitAll([...this.#lives]))
  }

  #adjust(): void {
    const { concurrency, max, min } = this.#settings
    const { heldBack, queue, workers } = this.#scheduler
    let count = 0
    let coming = 0
    for (const worker of workers) {
      if (worker.isIdle && (worker.state === "retiring" || this.#phase === "closed")) this.#replace(worker)
      if (worker.state !== "ending") count++
      if (worker.state === "starting" || worker.state === "preparing") coming++
    }
    if (count === max || this.#phase !== "open" || this.#retryTimer !== undefined) return
    const forWaiting = Math.ceil((queue.size + heldBack.size) / concurrency)
    const hasGivenUp = this.#failedStarts >= MAX_FAILED_STARTS
    const missing = hasGivenUp ? Math.min(forWaiting, 1) - coming : Math.max(forWaiting - coming, min - count)
    for (let left = Math.min(missing, max - count); left > 0; left--) this.#hire()
  }

  #replace(worker: Worker): void {
    if (this.#phase !== "closed") this.restarts++
    worker.dismiss()
  }

  #dismissIdle(): void {
    const serving = this.#scheduler.workers.filter(({ state }) => state === "serving")
    let spare = serving.length - this.#settings.min
    for (const worker of serving.reverse()) {
      const { isIdle, jobsTaken } = worker
      const before = this.#idleness.get(worker)
      const looksBefore = before?.jobsTaken === jobsTaken ? before.looks : 0
      const looks = isIdle ? looksBefore + 1 : 0
      this.#idleness.set(worker, { looks, jobsTaken })
      if (looks <= LOOKS_PER_IDLE_TIME || spare <= 0) continue
      spare--
      worker.dismiss()
    }
  }

  #hire(): Worker {
    const scheduler = this.#scheduler
    const worker = new Worker(this.#settings)
    const failedStartsBefore = this.#failedStarts
    const setUp = this.#setUp.replayFor(worker)
    let readyAt: number | undefined
    const prepare = Effect.matchCause(setUp, {
      onFailure: (cause) => worker.kill(`its set-up failed: ${Cause.pretty(cause).split("\n", 1)[0]}`),
      onSuccess: () => {
        if (worker.state !== "preparing") return
        worker.state = "serving"
        readyAt = performance.now()
        Deferred.doneUnsafe(worker.ready, Effect.void)
        scheduler.dispatch()
      },
    })
    const bury = (fate: Fate): Effect.Effect<void> =>
      Effect.suspend(() => this.#bury(worker, fate, readyAt, failedStartsBefore))
    const life = live(worker, this.#settings, { prepare, bury, receive: (message) => this.#receive(worker, message) })
    const neverRan = ({ message }: Error): Effect.Effect<void> =>
      bury({ signal: null, exitCode: null, begun: 0, output: "", detail: message })
    scheduler.workers.push(worker)
    // Not at once: the caller is in the middle of counting workers, and spawning one takes milliseconds.
    const fiber = this.#fork(Effect.andThen(Effect.yieldNow, Effect.catch(life, neverRan)))
    this.#lives.add(fiber)
    fiber.addObserver(() => this.#lives.delete(fiber))
    return worker
  }

  #receive(worker: Worker, message: Message): Effect.Effect<void> {
    // A new worker that answers a job shows that the module works again.
    if (worker.jobsDone === 0 && worker.jobsTaken > 0) this.#failedStarts = 0
    return this.#scheduler.receive(worker, message)
  }

  #bury(worker: Worker, fate: Fate, readyAt: number | undefined, failedStartsBefore: number): Effect.Effect<void> {
    const { resource } = this.#settings
    const { begun, detail, exitCode, output, signal } = fate
    const died = new WorkerDied({ resource, pid: worker.process?.pid ?? 0, signal, exitCode, detail })
    const failedToStart = new WorkerStartFailed({ resource, signal, exitCode, output, detail })
    const hasBegunJob = worker.hasBegunJob(begun)
    const wasKilled = signal === "SIGKILL" || signal === "SIGTERM"
    const hasStarted =
      readyAt !== undefined && (hasBegunJob || wasKilled || performance.now() - readyAt > PROBATION_MILLIS)
    const isNews = !worker.wasDismissed && this.#phase !== "closed"

    this.#scheduler.lose(worker, begun, died)
    if (isNews) this.restarts++
    if (isNews && !hasStarted) this.#noteFailedStart(failedStartsBefore + 1, failedToStart)
    else if (hasBegunJob) this.#failedStarts = 0
    const isLogged = isNews && this.#phase === "open"
    Deferred.doneUnsafe(worker.ready, Effect.fail(failedToStart))
    this.#scheduler.dispatch()
    return isLogged ? warn((hasStarted ? died : failedToStart).message) : Effect.void
  }

  /** Workers that were started together count as one try. */
  #noteFailedStart(tries: number, error: WorkerStartFailed): void {
    this.#failedStarts = Math.max(this.#failedStarts, tries)
    const isHopeless = this.#failedStarts >= MAX_FAILED_STARTS && this.#scheduler.workers.length === 0
    if (isHopeless) this.#scheduler.failWaiting(error)
    clearTimeout(this.#retryTimer)
    const millis = Math.min(FIRST_RETRY_MILLIS * 2 ** (this.#failedStarts - 1), LONGEST_RETRY_MILLIS)
    this.#retryTimer = after(millis, () => {
      this.#retryTimer = undefined
      this.#adjust()
    })
  }
}
