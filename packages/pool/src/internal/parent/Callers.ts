import type { Listener, Message, RequestId } from "#session/rpc"
import * as Effect from "effect/Effect"
import type { Job, JobError } from "./Job.ts"

export interface PoolListener extends Pick<Listener, "onMessage"> {
  readonly onLost: (requestId: RequestId, error: JobError) => Effect.Effect<void>
}

type News = (listener: PoolListener) => Effect.Effect<void>

interface Caller {
  readonly jobs: Map<RequestId, Job>
  listener: PoolListener | undefined
  /** RpcClient listens from a fiber of its own, and an answer can be here before that has started. */
  readonly early: Array<News>
}

/** The RpcClients of a pool, and the jobs whose answers each waits for. */
export class Callers {
  readonly #callers = new Map<number, Caller>()

  listen(clientId: number, listener: PoolListener): Effect.Effect<void> {
    const caller = this.#callerOf(clientId)
    caller.listener = listener
    return Effect.forEach(caller.early.splice(0), (news) => news(listener), { discard: true })
  }

  /** Gives the jobs that it was waiting for. */
  forget(clientId: number): Array<Job> {
    const jobs = [...(this.#callers.get(clientId)?.jobs.values() ?? [])]
    this.#callers.delete(clientId)
    return jobs
  }

  find(clientId: number, requestId: RequestId): Job | undefined {
    return this.#callers.get(clientId)?.jobs.get(requestId)
  }

  add(job: Job): void {
    job.isAwaited = true
    this.#callerOf(job.clientId).jobs.set(job.request.id, job)
  }

  remove(job: Job): void {
    if (job.isAwaited) this.#callers.get(job.clientId)?.jobs.delete(job.request.id)
    job.isAwaited = false
  }

  /** Passes on a worker's answer, under the id that the caller knows. */
  answer(job: Job, message: Message & { _tag: "Exit" | "Chunk" }): Effect.Effect<void> {
    if (!job.isAwaited) return Effect.void
    if (message._tag === "Exit") this.remove(job)
    return this.#tell(job, ({ onMessage }) => onMessage({ ...message, requestId: job.request.id }))
  }

  /** Completes a call that discards its answer. RpcClient decodes nothing of that success. */
  acknowledge(job: Job): Effect.Effect<void> {
    if (job.hasFailed) return Effect.void
    return this.answer(job, { _tag: "Exit", requestId: job.request.id, exit: { _tag: "Success" } as never })
  }

  fail(job: Job, error: JobError): Effect.Effect<void> {
    if (!job.isAwaited) return Effect.void
    this.remove(job)
    return this.#tell(job, ({ onLost }) => onLost(job.request.id, error))
  }

  #tell({ clientId }: Job, news: News): Effect.Effect<void> {
    const caller = this.#callers.get(clientId)
    if (caller?.listener !== undefined) return news(caller.listener)
    caller?.early.push(news)
    return Effect.void
  }

  #callerOf(clientId: number): Caller {
    let caller = this.#callers.get(clientId)
    if (caller === undefined) {
      caller = { jobs: new Map(), listener: undefined, early: [] }
      this.#callers.set(clientId, caller)
    }
    return caller
  }
}
