import { failWithThrown, queueMicrotask, runInBackground } from "#core/internal"
import { watcher } from "#shm/internal"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import type { SendError } from "../../Pipe.ts"
import type { Outlet } from "../pipe/Outlet.ts"

/** An outlet, or something that stands for several. */
export type Destination = Pick<Outlet, "refusal" | "isReady" | "ready" | "flush" | "failure">

/** A message on its way out. Its codec knows the frames. */
export interface Outgoing<E> {
  readonly outlet: Destination
  /** Writes every frame. Or else it writes none, and throws `E` or gives what to wait for before the next try. */
  write(): Effect.Effect<unknown, E> | undefined
  /** It has to wait, so it must stop depending on memory that its caller may change. */
  keep(): void
  /** It has been written, or never will be. */
  release(): void
}

export type Outcome<E> = Exit.Exit<void, E | SendError>

/** A message's place in line. */
export interface Waiting<E> {
  readonly message: Outgoing<E>
  outcome: Outcome<E> | undefined
  onOutcome: ((outcome: Outcome<E>) => void) | undefined
}

/** Nearly every send has gone at once, which is quicker to see than that it is an Exit. */
const isOutcome = (result: unknown): result is Exit.Exit<unknown, unknown> =>
  result === Exit.void || Exit.isExit(result)

/**
 * Sends the messages of one channel, each whole or not at all, in the order in which they were posted. One that cannot
 * go at once waits in a line, which moves by itself, so that no fiber can hold up the others by being slow to run.
 */
export class MessageSender<E> {
  readonly #line = new Set<Waiting<E>>()
  readonly #isFailure: ((thrown: unknown) => thrown is E) | undefined
  /** Waits for whatever holds up the first in line. */
  #mover: Fiber.Fiber<unknown, E> | undefined = undefined
  #isGivingWay = false
  #closed: E | SendError | undefined = undefined

  constructor(isFailure?: (thrown: unknown) => thrown is E) {
    this.#isFailure = isFailure
  }

  get hasLine(): boolean {
    return this.#line.size > 0
  }

  /** Why nothing can be sent. */
  refusal(outlet: Destination): E | SendError | undefined {
    return this.#closed ?? outlet.refusal
  }

  /** Takes the message, and writes it now or puts it in line. With `giveWay`, the event loop has a turn first. */
  post(message: Outgoing<E>, giveWay: boolean): Outcome<E> | Waiting<E> {
    watcher.tidy()
    const isFirst = this.#line.size === 0
    const obstacle = isFirst && !giveWay ? this.#attempt(message) : Effect.yieldNow
    if (isOutcome(obstacle)) {
      message.release()
      return obstacle as Outcome<E>
    }
    message.keep()
    const waiting: Waiting<E> = { message, outcome: undefined, onOutcome: undefined }
    this.#line.add(waiting)
    if (isFirst) this.#moveAfter(obstacle)
    return waiting
  }

  /** `post`, with an Effect for the outcome. If that is interrupted, a message that is still in line is not sent. */
  send(message: Outgoing<E>, giveWay: boolean): Effect.Effect<void, E | SendError> {
    const posted = this.post(message, giveWay)
    if (isOutcome(posted)) return posted as Outcome<E>
    const withdraw = Effect.sync(() => void this.withdraw(posted))
    const outcome = Effect.callback<void, E | SendError>((resume) => {
      if (this.#isGivingWay) this.#move()
      if (posted.outcome !== undefined) return resume(posted.outcome)
      posted.onOutcome = resume
      return withdraw
    })
    if (!this.#isGivingWay) return outcome
    // The caller yields too, and then moves the line itself, so that a send still works under `Effect.runSync`.
    return Effect.andThen(
      Effect.onInterrupt(Effect.yieldNow, () => withdraw),
      outcome,
    )
  }

  /** False if it has left the line already. */
  withdraw(waiting: Waiting<E>): boolean {
    const [first] = this.#line
    if (!this.#line.delete(waiting)) return false
    waiting.message.release()
    if (waiting === first) this.#moveAfter(Effect.void)
    return true
  }

  /** Fails what is in line, and every later message. */
  close(error: E | SendError): void {
    this.#closed = error
    this.#move()
  }

  #attempt(message: Outgoing<E>): Outcome<E> | Effect.Effect<unknown, E> {
    const { outlet } = message
    const refusal = this.refusal(outlet)
    if (refusal !== undefined) return Exit.fail(refusal)
    if (!outlet.isReady) return outlet.ready
    try {
      const obstacle = message.write()
      if (obstacle !== undefined) return obstacle
    } catch (thrown) {
      return failWithThrown(thrown, this.#isFailure)
    }
    outlet.flush()
    return outlet.failure === undefined ? Exit.void : Exit.fail(outlet.failure)
  }

  #moveAfter(obstacle: Effect.Effect<unknown, E>): void {
    this.#mover?.interruptUnsafe()
    const mover = (this.#mover = runInBackground(obstacle))
    this.#isGivingWay = obstacle === Effect.yieldNow
    mover.addObserver((exit) =>
      queueMicrotask(() => this.#mover === mover && this.#move(Exit.isFailure(exit) ? Exit.asVoid(exit) : undefined)),
    )
  }

  /** `failure` is that of the wait of the first in line. */
  #move(failure?: Outcome<E>): void {
    this.#mover?.interruptUnsafe()
    this.#mover = undefined
    this.#isGivingWay = false
    const left: Array<Waiting<E>> = []
    for (const waiting of this.#line) {
      const result = (left.length === 0 ? failure : undefined) ?? this.#attempt(waiting.message)
      if (!Exit.isExit(result)) {
        this.#moveAfter(result as Effect.Effect<unknown, E>)
        break
      }
      this.#line.delete(waiting)
      waiting.message.release()
      waiting.outcome = result as Outcome<E>
      left.push(waiting)
    }
    // Last, so that a fiber which sends again at once need not join a line that was about to empty.
    for (const { onOutcome, outcome } of left) onOutcome?.(outcome!)
  }
}
