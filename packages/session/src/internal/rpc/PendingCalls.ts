// The calls whose answers RpcClients wait for. Several clients may share one protocol.
import { TransportError } from "#core"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { RpcClientDefect, RpcClientError } from "effect/rpc/RpcClientError"
import type { FromServerEncoded } from "effect/rpc/RpcMessage"
import { Decoded } from "./codec/Body.ts"
import type { Answer, Request, RequestId } from "./envelope.ts"
import { errorsOfUnbegunCalls } from "./registries.ts"
import { shapeMismatch } from "./ServerConnection.ts"

export interface Call {
  readonly clientId: number
  readonly request: Request
  /** Whether a caller waits for its answers. It no longer does once the call has ended or been interrupted. */
  isAwaited: boolean
}

export type Progress = "did not run" | "may have run"

type Write = (message: FromServerEncoded) => Effect.Effect<void>

interface Client<C> {
  readonly calls: Map<RequestId, C>
  write: Write | undefined
  /** RpcClient listens from a fiber of its own, and an answer can be here before that has started. */
  readonly early: Array<FromServerEncoded>
}

export const clientError = (cause: Error, progress: Progress, remedy?: string): RpcClientError => {
  const message = `${cause.message}. The call ${progress}${remedy === undefined ? "" : `. ${remedy}`}`
  const error = new RpcClientError({ reason: new RpcClientDefect({ message, cause }) })
  if (progress === "did not run") errorsOfUnbegunCalls.add(error)
  return error
}

export const repeatedId = (resource: string): TransportError.InvalidArgument =>
  new TransportError.InvalidArgument({
    resource,
    detail: "a request with this id is in flight; generateRequestId must not repeat itself",
  })

export class PendingCalls<C extends Call> {
  readonly #clients = new Map<number, Client<C>>()
  readonly #interrupt: (call: C) => void

  /** `interrupt` stops the work for a call that nobody waits for any more. */
  constructor(interrupt: (call: C) => void) {
    this.#interrupt = interrupt
  }

  /** The protocol's `run`: gives a client its answers, and interrupts its calls when it closes. */
  run(clientId: number, write: Write): Effect.Effect<never> {
    const listen = Effect.suspend(() => {
      const client = this.#clientOf(clientId)
      client.write = write
      return Effect.forEach(client.early.splice(0), (message) => write(message), { discard: true })
    })
    const forget = Effect.sync(() => {
      // Last first, so that none of its calls moves up in a queue and starts.
      for (const call of [...this.#clientOf(clientId).calls.values()].reverse()) this.interrupt(call)
      this.#clients.delete(clientId)
    })
    return Effect.ensuring(Effect.andThen(listen, Effect.never), forget)
  }

  find(clientId: number, requestId: RequestId): C | undefined {
    return this.#clients.get(clientId)?.calls.get(requestId)
  }

  add(call: C): void {
    call.isAwaited = true
    this.#clientOf(call.clientId).calls.set(call.request.id, call)
  }

  remove(call: C): void {
    if (call.isAwaited) this.#clients.get(call.clientId)?.calls.delete(call.request.id)
    call.isAwaited = false
  }

  interrupt(call: C): void {
    this.remove(call)
    this.#interrupt(call)
  }

  /** Passes on a server's answer, under the id that the caller knows. */
  answer(call: C, answer: Answer): Effect.Effect<void> {
    if (!call.isAwaited) return Effect.void
    const { id, payload, tag } = call.request
    if (answer._tag === "Exit") this.remove(call)
    else if (payload.expected?.shape === "call") {
      // RpcClient would ignore the chunk, and the server wait for ever to have it acknowledged.
      const died = this.end(call, Exit.die(shapeMismatch(tag, "server")))
      this.#interrupt(call)
      return died
    }
    return this.#write(call, (answer.requestId === id ? answer : { ...answer, requestId: id }) as never)
  }

  /** Ends a call with an Exit that no server sent. */
  end(call: C, exit: Exit.Exit<void>): Effect.Effect<void> {
    if (!call.isAwaited) return Effect.void
    this.remove(call)
    return this.#write(call, { _tag: "Exit", requestId: call.request.id, exit: new Decoded(exit) as never })
  }

  fail(call: C, cause: Error, progress: Progress, remedy?: string): Effect.Effect<void> {
    if (!call.isAwaited) return Effect.void
    this.remove(call)
    const error = clientError(cause, progress, remedy)
    return this.#write(call, { _tag: "ClientProtocolError", requestIds: [call.request.id], error })
  }

  #write({ clientId }: C, message: FromServerEncoded): Effect.Effect<void> {
    const client = this.#clients.get(clientId)
    if (client?.write !== undefined) return client.write(message)
    client?.early.push(message)
    return Effect.void
  }

  #clientOf(clientId: number): Client<C> {
    let client = this.#clients.get(clientId)
    if (client === undefined) {
      client = { calls: new Map(), write: undefined, early: [] }
      this.#clients.set(clientId, client)
    }
    return client
  }
}
