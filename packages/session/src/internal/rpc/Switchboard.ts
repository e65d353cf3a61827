// The server's side of RPC: every channel that a client opens is one of RpcServer's clients.
import { whenReady } from "#transport/internal"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Queue from "effect/Queue"
import * as Stream from "effect/Stream"
import type { Session, SessionChannel } from "../../Session.ts"
import type { SessionServer } from "../../SessionServer.ts"
import { log } from "../log.ts"
import type { Message } from "./envelope.ts"
import { type Limits, openWire, type Wire } from "./wire.ts"

export const CallerSession = Context.Reference<Session | undefined>("effect-ipc/IpcRpc/CallerSession", {
  defaultValue: () => undefined,
})

type Handle = (clientId: number, message: Message) => Effect.Effect<void>

export class Switchboard {
  readonly wires = new Map<number, Wire>()
  readonly #limits: Limits
  readonly #disconnects: Queue.Enqueue<number>
  #lastId = 0

  constructor(limits: Limits, disconnects: Queue.Enqueue<number>) {
    this.#limits = limits
    this.#disconnects = disconnects
  }

  run(server: SessionServer, handle: Handle): Effect.Effect<never> {
    const serve = (session: Session): Effect.Effect<unknown, unknown> =>
      Stream.mapEffect(session.incomingChannels, ({ channel }) => this.#serve(session, channel, handle), {
        concurrency: "unbounded",
        unordered: true,
      }).pipe(Stream.runDrain, Effect.provideService(CallerSession, session))
    return Effect.catch(server.serve(serve), () => Effect.never)
  }

  /** Starts at once, so run what it returns. A client that has gone is no failure: its reader reports that. */
  send(clientId: number, message: Message): Effect.Effect<void> {
    const wire = this.wires.get(clientId)
    if (wire === undefined) return Effect.void
    const sent = wire.send(message)
    return sent === Effect.void
      ? Effect.void
      : Effect.catch(sent, (error) => (error._tag === "InvalidArgument" ? Effect.die(error) : Effect.void))
  }

  #serve(session: Session, channel: SessionChannel, handle: Handle): Effect.Effect<void> {
    const id = this.#lastId++
    return Effect.gen({ self: this }, function* () {
      yield* Effect.addFinalizer(() => channel.close)
      const wire = yield* openWire(session, channel, this.#limits)
      const { outlet } = wire
      this.wires.set(id, wire)
      yield* Effect.addFinalizer(() => {
        this.wires.delete(id)
        return Queue.offer(this.#disconnects, id)
      })
      // A client that does not read its answers gets nothing more done.
      return yield* wire.receiver.forEach((message) =>
        outlet.isReady ? handle(id, message) : whenReady(outlet, () => handle(id, message)),
      )
    }).pipe(
      Effect.scoped,
      Effect.catch((end) => log(end._tag === "ProtocolViolation" ? "Warn" : "Debug", end.message)),
    )
  }
}
