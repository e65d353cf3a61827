// The Effects around a `Member`. Each request is ended by a finalizer that is in place before anything is taken.
import { SessionError } from "#core"
import { checking, integer, pause, quote, runInBackgroundWith, setImmediate } from "#core/internal"
import { mayMeet, type Place, statusOf } from "#transport/meeting"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Option from "effect/Option"
import * as Scope from "effect/Scope"
import type { IpcSemaphore, MakeError, TakeError, Taken } from "../IpcSemaphore.ts"
import { SemaphoreClosed, TooManyPermits } from "../SemaphoreError.ts"
import { socketPathOf } from "./files.ts"
import { FIRST_TURN_TIMEOUT_MILLIS, Member, Request } from "./Member.ts"
import { Membership, warn } from "./Membership.ts"
import type { Peer } from "./Peer.ts"

/** How long `withPermitsIfAvailable` tries while others are in the middle of taking, or cannot be read. */
const UNSURE_MILLIS = 100

/** Thrown by the step that would have taken the permits, so that on success no other step follows it. */
const MUST_WAIT = Symbol("must wait")

const checkLives = (peers: ReadonlyArray<Peer>): Effect.Effect<void> =>
  Effect.forEach(peers, (peer) => peer.checkLife, { discard: true })

/** Call it uninterruptibly. */
const join = Effect.fnUntraced(function* (place: Place, permits: number) {
  const idle = { held: 0, claimed: 0, wanted: 0, ticket: 0, turnTimeoutMillis: FIRST_TURN_TIMEOUT_MILLIS }
  const membership = yield* Membership.open(place, { ...idle, permits, pid: process.pid })
  const member = new Member(membership, runInBackgroundWith(yield* Effect.context<never>()))
  yield* Effect.addFinalizer(() => {
    member.stop()
    return Fiber.awaitAll(member.peers.close())
  })
  yield* membership.serve(() => member.update())
  member.update()
  yield* checkLives(member.peers.living)
  member.update()
  const failure = member.problem ?? member.mismatch
  if (failure !== undefined) return yield* failure

  const { id, location } = membership
  const own = statusOf(socketPathOf(location, id))
  for (const path of member.peers.living.map((peer) => socketPathOf(location, peer.id))) {
    const other = statusOf(path)
    if (own === undefined || other === undefined || mayMeet(own, other)) continue
    const detail = `${quote(path)} belongs to ${other.uid}:${other.gid}; both users must set permissions to share it`
    return yield* new SessionError.ResourceOwnerUnexpected({ resource: place.resource, detail })
  }
  return { member, state: membership.state }
})

export const open = Effect.fnUntraced(function* (
  place: Place,
  permits: number,
): Effect.fn.Return<IpcSemaphore, MakeError, Scope.Scope> {
  const { name, resource } = place
  const membershipScope = Scope.makeUnsafe()
  const leave = Scope.close(membershipScope, Exit.void)
  const { member, state } = yield* Effect.onError(Scope.provide(join(place, permits), membershipScope), () => leave)

  // Leaving would free the permits of a fiber that is still running, so it waits for the last release.
  let isClosed = false
  const leaveIfDone = (): Effect.Effect<void> | undefined => (isClosed && state.held === 0 ? leave : undefined)
  yield* Effect.addFinalizer(() => {
    isClosed = true
    member.dismissWaiters()
    member.update()
    return leaveIfDone() ?? Effect.void
  })

  const end = (request: Request): Effect.Effect<void> | undefined => {
    member.end(request)
    return leaveIfDone()
  }

  /** Undefined if the count is one that can be taken. */
  const refusalOf = (requested: number): Effect.Effect<never, TakeError> | undefined => {
    if (requested > permits) return Effect.fail(new TooManyPermits({ resource, permits, requested }))
    if (Number.isInteger(requested) && requested >= 0) return undefined
    return checking(() => integer("permits", requested, 0, permits) as never)
  }

  const mayAsk = (request: Request): boolean => !isClosed && request.status === "new"

  const failureOf = (request: Request): TakeError => request.failure ?? new SemaphoreClosed({ resource })

  /** Whoever takes all the permits answers for all that the dead held, even if they had another count. */
  const handOver = ({ count }: Request): Taken => ({
    abandoned: member.peers.takeOver(count === permits ? Infinity : count),
  })

  /** An interruption at any step has taken nothing, and leaves `abandoned` for the next taker. */
  const take = (request: Request, giveUp: Effect.Effect<void>): Effect.Effect<Taken, TakeError> => {
    const atOnce = Effect.sync(() => {
      if (mayAsk(request) && member.takeNow(request)) return handOver(request)
      throw MUST_WAIT
    })
    const wait = (): Effect.Effect<Taken, TakeError> =>
      Effect.callback((resume) => {
        if (!mayAsk(request)) return resume(Effect.fail(failureOf(request)))
        const answer = (): void =>
          resume(request.status === "held" ? Effect.sync(() => handOver(request)) : Effect.fail(failureOf(request)))
        // Not a microtask: fibers that took turns would then never let the event loop run.
        request.onAnswer = () => setImmediate(answer)
        member.enqueue(request)
        return giveUp
      })
    return Effect.catchDefect(atOnce, (thrown) => (thrown === MUST_WAIT ? wait() : Effect.die(thrown)))
  }

  const takeIfAvailable = Effect.fnUntraced(function* (request: Request): Effect.fn.Return<boolean, TakeError> {
    const deadline = performance.now() + UNSURE_MILLIS
    for (let isFirstTry = true; mayAsk(request); isFirstTry = false) {
      if (member.takeNow(request)) return true
      if (member.mismatch !== undefined) return yield* member.mismatch
      if (isFirstTry) {
        // The event loop may not have heard of a death yet.
        yield* checkLives(member.peers.living.filter(({ state }) => !state || state.held + state.wanted > 0))
      } else if (member.isBusy(request.count) || performance.now() > deadline) {
        return false
      } else {
        // At random, so that two who withdrew their claims together do not meet again.
        yield* pause(1 + 4 * Math.random())
      }
    }
    return yield* failureOf(request)
  })

  const reportAbandoned = warn(`${resource}: a holder died, and its work may be half done; takeScoped tells of that`)

  const whileAsking = <A, E, R>(
    count: number,
    use: (request: Request) => Effect.Effect<A, E, R>,
  ): Effect.Effect<A, E | TakeError, R> =>
    refusalOf(count) ??
    Effect.suspend(() => {
      const request = new Request(count)
      return Effect.onExitPrimitive(use(request), () => end(request))
    })

  const run = <A, E, R>({ abandoned }: Taken, effect: Effect.Effect<A, E, R>): Effect.Effect<A, E, R> =>
    abandoned ? Effect.andThen(reportAbandoned, effect) : effect

  const withPermits: IpcSemaphore["withPermits"] = (count) => (effect) =>
    whileAsking(count, (request) => Effect.flatMap(take(request, Effect.void), (taken) => run(taken, effect)))

  return {
    name,
    permits,
    withPermits,
    withPermit: withPermits(1),
    withPermitsIfAvailable: (count) => (effect) =>
      whileAsking(count, (request) =>
        Effect.flatMap(takeIfAvailable(request), (isTaken) =>
          isTaken ? Effect.map(run(handOver(request), effect), Option.some) : Effect.succeedNone,
        ),
      ),
    takeScoped: (count) =>
      refusalOf(count) ??
      Effect.flatMap(Effect.scope, (outer) => {
        // A Scope of its own, so that a wait which is given up leaves nothing in a long-lived one.
        const scope = Scope.forkUnsafe(outer)
        const request = new Request(count)
        const release = Effect.suspend(() => end(request) ?? Effect.void)
        return Effect.andThen(Scope.addFinalizer(scope, release), take(request, Scope.close(scope, Exit.void)))
      }),
  }
}, Effect.uninterruptible)
