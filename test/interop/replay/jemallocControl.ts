import { Effect, Queue, Scheduler } from "effect"
import type { Role, Step } from "./captures.ts"
import { readMessage } from "./messages.ts"
import type { Stage } from "./Stage.ts"

export const CONTROL = "jemalloc-control"
const HEADER_ID = 8

/**
 * Plays one side of SHM-jemalloc's control channel. We lend other pools than C++ did, so ids are given anew, and each
 * of our requests gets a recorded response. Yields the way to play a step.
 */
export const playControl = Effect.fnUntraced(function* (stage: Stage, steps: ReadonlyArray<Step>, role: Role) {
  const sends = steps.filter((step) => step.op === "send" && step.via === CONTROL && step.who === role)
  /** A length, a header, a length and a body. */
  const messageAround = (header: number) => sends.slice(header - 1, header + 3)
  const response = messageAround(sends.findIndex(({ label }) => label.includes("replying")))
  const responses = yield* Queue.unbounded<void>()
  let lastId = 0n

  // With no suspension in it, so that two messages cannot mix.
  const send = (message: ReadonlyArray<Step>, originating?: bigint) => {
    const number = (header: Buffer) => {
      header.writeBigUInt64LE(++lastId, HEADER_ID)
      if (originating !== undefined) header.writeBigUInt64LE(originating, header.length - 8)
    }
    return Effect.forEach(message, (step, index) => stage.send(step, index === 1 ? number : undefined)).pipe(
      Effect.provideService(Scheduler.PreventSchedulerYield, true),
    )
  }

  const answer = Effect.gen(function* () {
    const { blob } = yield* stage.line(CONTROL)
    const _negotiation = yield* blob
    for (;;) {
      const { id, originating } = yield* readMessage(blob)
      yield* originating === 0n ? send(response, id) : Queue.offer(responses, undefined)
    }
  })

  const negotiated = sends.findIndex(({ label }) => label.includes("negotiation"))
  return Effect.fnUntraced(function* (step: Step) {
    const index = sends.indexOf(step)
    if (index >= 0 && index <= negotiated) yield* stage.send(step)
    if (index >= 0 && index === negotiated) yield* Effect.forkScoped(answer)
    if (index >= 0 && /^header of message \d+;/.test(step.label)) {
      yield* send(messageAround(index))
      yield* Queue.take(responses)
    }
  })
})
