// SHM-jemalloc's lending protocol, over a structured channel of its own.
import { TransportError } from "#core"
import { runInBackground } from "#core/internal"
import { type ArenaTerms, Lending, type LendingOptions, type Link, type PoolDescription } from "#shm/internal"
import type { StructuredChannel } from "#transport"
import type { Port } from "#transport/ports"
import { type ControlChannel, openControlChannel, printToken, type Token } from "#transport/structured"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as MutableList from "effect/MutableList"
import type * as Scope from "effect/Scope"
import { LendingBody } from "./jemallocSchema.ts"

type Content = StructuredChannel.Content<LendingBody>
type Message = StructuredChannel.Message<LendingBody>

const MAX_MESSAGE_BYTES = 4096
/** Upstream lends its session's arena and its app's, and lets a program lend more. */
const MAX_ARENAS = 1024
const MAX_BACKLOG = 2 ** 20

export class JemallocLink implements Link {
  readonly lending: Lending
  readonly #poolPrefixes: ReadonlyArray<string>
  readonly #onBroken: (error: StructuredChannel.ChannelEnd) => void
  readonly #arenas = new Set<number>()
  readonly #backlog = MutableList.make<Effect.Effect<void, Error>>()
  #control: ControlChannel<LendingBody> | undefined = undefined
  #sender: Fiber.Fiber<void> | undefined = undefined

  /** The peer may lend only pools whose names have one of the prefixes: we could open others that it cannot. */
  constructor(
    options: LendingOptions,
    poolPrefixes: ReadonlyArray<string>,
    onBroken: (error: StructuredChannel.ChannelEnd) => void,
  ) {
    this.lending = new Lending(this, { ...options, named: true })
    this.#poolPrefixes = poolPrefixes
    this.#onBroken = onBroken
  }

  /** From here on it answers the peer by itself, and does not keep the process alive. */
  connect(port: Port, token: Token): Effect.Effect<void, never, Scope.Scope> {
    const options = { token: printToken(token), maxMessageBytes: MAX_MESSAGE_BYTES }
    const opening = openControlChannel(port, LendingBody, options, (control) => {
      this.#control = control
      return { onMessage: (message) => this.#receive(message), onEnd: (end) => this.#onEnd(end) }
    })
    return Effect.asVoid(opening)
  }

  /** Whether the peer took it. */
  lendArena(arenaId: number): Effect.Effect<boolean, StructuredChannel.RequestError> {
    return this.#ask({ _tag: "lendArena", lendArena: { arenaId } })
  }

  announcePool(arenaId: number, { id, name, size }: PoolDescription, { limit }: ArenaTerms): void {
    const limitKiB = Math.min(Math.ceil(limit / 1024), 2 ** 32 - 1)
    this.#ask({ _tag: "lendPool", lendPool: { arenaId, poolId: id, name: name!, size, limitKiB } }).pipe(
      Effect.catchCause(() => Effect.succeed(false)),
      Effect.map((accepted) => this.lending.poolAccepted(id, accepted)),
      runInBackground,
    )
  }

  removePool(arenaId: number, poolId: number): void {
    this.#post(this.#control!.channel.send({ _tag: "removePool", removePool: { arenaId, poolId } }))
  }

  returnLoan(arenaId: number, poolId: number, offset: number): void {
    this.#post(this.#control!.channel.send({ _tag: "returnObject", returnObject: { arenaId, poolId, offset } }))
  }

  drain(): void {
    this.#control?.poll()
  }

  /** Takes in the last returns, and makes ours. The result waits until those have been written. */
  close(): Effect.Effect<void> {
    const { lending } = this
    for (let before = Infinity; lending.lent < before; this.drain()) before = lending.lent
    lending.close()
    return this.#sender === undefined ? Effect.void : Fiber.join(this.#sender)
  }

  #break(detail: string): void {
    this.#control?.abort(new TransportError.ProtocolViolation({ resource: this.lending.resource, detail }))
  }

  #onEnd(end: StructuredChannel.ChannelEnd): void {
    // The peer closes this channel only once it has released everything, or by dying.
    if (end._tag === "ReceivesFinishedCannotReceive" || end._tag === "ConnectionLost") this.lending.peerGone()
    else if (end._tag !== "ObjectShutdownAbortedCompletionHandler") this.#onBroken(end)
  }

  #ask(request: Content): Effect.Effect<boolean, StructuredChannel.RequestError> {
    return Effect.map(
      this.#control!.channel.request(request, { expect: "response" }),
      ({ body }) => body.response.success,
    )
  }

  #post(send: Effect.Effect<void, Error>): void {
    MutableList.append(this.#backlog, send)
    if (this.#backlog.length > MAX_BACKLOG) this.#break("it does not read what we return")
    if (this.#backlog.length > 1) return
    // Each stays in the backlog until it has been sent, which tells the next call that a fiber is at work.
    const sendFirst = (): Effect.Effect<void> => Effect.ignore(MutableList.toArrayN(this.#backlog, 1)[0]!)
    this.#sender = runInBackground(
      Effect.whileLoop({
        while: () => this.#backlog.length > 0,
        body: sendFirst,
        step: () => MutableList.take(this.#backlog),
      }),
    )
  }

  #receive(message: Message): void {
    try {
      const outcome = this.#handle(message.body)
      if (typeof outcome === "string") this.#break(outcome)
      else if (outcome !== undefined) this.#post(message.respond({ _tag: "response", response: { success: outcome } }))
    } catch (malformed) {
      this.#break((malformed as Error).message)
    }
    Effect.runSync(message.release)
  }

  /** Gives the answer to a request, or what is wrong with the message. */
  #handle(body: Message["body"]): boolean | string | undefined {
    const { lending } = this
    switch (body._tag) {
      case "lendArena": {
        const { size } = this.#arenas
        return size < MAX_ARENAS && this.#arenas.add(body.lendArena.arenaId).size > size
      }
      case "lendPool": {
        const { arenaId, limitKiB, name, poolId, size } = body.lendPool
        const terms = limitKiB === 0 ? undefined : { limit: limitKiB * 1024, endsWithSession: false }
        const isPeers = this.#arenas.has(arenaId) && this.#poolPrefixes.some((prefix) => name.startsWith(prefix))
        return isPeers && lending.borrowing.addPool({ arenaId, id: poolId, size, terms }, name) === undefined
      }
      case "removePool":
        lending.borrowing.removePool(body.removePool.poolId)
        return undefined
      case "returnObject":
        return lending.loanReturned(body.returnObject.poolId, body.returnObject.offset)?.message
      default:
        return `it sent ${body._tag} out of place`
    }
  }
}
