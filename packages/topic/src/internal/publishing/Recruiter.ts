// How a publisher takes on subscribers. It never waits for one to answer, since that one may be stopped.
import { native } from "#native"
import type { SystemError } from "#core"
import { errno, systemError, within } from "#core/internal"
import { openRingPort, type Port, ringsAreSupported, type Settings } from "#transport/ports"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import * as Semaphore from "effect/Semaphore"
import { warn } from "../log.ts"
import type { Member } from "../meeting/members.ts"
import type { Membership } from "../meeting/Membership.ts"
import { dial } from "../meeting/sockets.ts"
import { encodeGreeting } from "../wire.ts"
import type { Fanout } from "./Fanout.ts"

/** Only a socket with thousands of connections waiting takes any time. */
const DIAL_MILLIS = 1000

export interface RecruiterConfig {
  readonly resource: string
  readonly membership: Membership
  readonly fanout: Fanout
  readonly description: Uint8Array | undefined
  readonly settings: Settings
  /** The parent of each subscription's Scope. */
  readonly scope: Scope.Scope
  readonly run: (effect: Effect.Effect<void>) => void
}

export class Recruiter {
  readonly #config: RecruiterConfig
  readonly #oneAtATime = Semaphore.makeUnsafe(1)
  /** By id. One that has broken off and still lives is served again, without the replay that it has had. */
  readonly #known = new Map<string, "served" | "broken off">()

  constructor(config: RecruiterConfig) {
    this.#config = config
  }

  /** Serves every subscriber in the run directory. One that cannot be served does not keep the rest out. */
  readonly recruit: Effect.Effect<void, SystemError> = this.#oneAtATime.withPermit(
    Effect.gen({ self: this }, function* () {
      const members = yield* this.#config.membership.counterparts
      const ids = new Set(members.map(({ id }) => id))
      for (const [id, state] of this.#known) if (state === "broken off" && !ids.has(id)) this.#known.delete(id)
      let failure: SystemError | undefined
      for (const member of members.filter(({ id }) => this.#known.get(id) !== "served")) {
        const result = yield* Effect.result(this.#serve(member))
        if (result._tag === "Failure") failure ??= result.failure
      }
      if (failure !== undefined) return yield* failure
    }),
  )

  #serve(member: Member): Effect.Effect<void, SystemError> {
    const { resource, scope: parent, settings } = this.#config
    const tooBusy = (): Effect.Effect<never, SystemError> =>
      Effect.fail(systemError(-errno.EAGAIN, "connect", resource))
    return Effect.gen({ self: this }, function* () {
      const socketScope = yield* Scope.fork(parent)
      const closeSocket = Scope.close(socketScope, Exit.void)
      const dialling = Effect.interruptible(Scope.provide(dial(member, resource, settings), socketScope))
      const reached = yield* Effect.onError(within(dialling, DIAL_MILLIS, tooBusy), () => closeSocket)
      if (reached === undefined) return yield* closeSocket
      const { port: socket, pid = member.pid } = reached
      if (!member.terms!.hasRings || !ringsAreSupported()) return this.#add(member, pid, socket, socket, socketScope)
      yield* Effect.ensuring(this.#serveByRing(member, pid, socket), closeSocket)
    }).pipe(Effect.uninterruptible)
  }

  #serveByRing(member: Member, pid: number, socket: Port): Effect.Effect<void, SystemError> {
    const { resource, scope: parent, settings } = this.#config
    return Effect.gen({ self: this }, function* () {
      const ends = native.socketPair()
      if (typeof ends === "number") return yield* systemError(ends, "socketpair", resource)
      const [ours, theirs] = ends
      const scope = yield* Scope.fork(parent)
      const ring = yield* Effect.onError(Scope.provide(openRingPort(ours, resource, settings), scope), () => {
        native.close(theirs)
        return Scope.close(scope, Exit.void)
      })
      this.#add(member, pid, socket, ring, scope, [theirs])
    })
  }

  #add({ id, terms }: Member, pid: number, socket: Port, port: Port, scope: Scope.Closeable, ringEnd?: [number]): void {
    const { description, fanout, membership, resource, run } = this.#config
    const greet = (start: number, replayed: number): void => {
      const greeting = encodeGreeting({ id: membership.id, pid: process.pid, start, replayed, description })
      socket.outlet.write(greeting, 0, greeting.length, ringEnd)
      socket.outlet.flush()
    }
    const onEnd = (problem: string | undefined): void => {
      this.#known.set(id, "broken off")
      membership.needsLook = true
      if (problem !== undefined) run(warn(`${resource}: the subscriber with pid ${pid} was cut off. ${problem}`))
      run(Scope.close(scope, Exit.void))
    }
    fanout.add({ port, isRing: port !== socket, pid, terms: terms!, onEnd }, !this.#known.has(id), greet)
    this.#known.set(id, "served")
  }
}
