import { StructuredError, TransportError } from "#core"
import { hold, letGo, within } from "#core/internal"
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import type { ChannelEnd, RequestError, RequestOptions } from "../../StructuredChannel.ts"
import { duration } from "../pipe/options.ts"
import { untilClosed } from "../pipe/receiver.ts"
import type { Endpoint } from "./Endpoint.ts"
import { Mailbox } from "./Mailbox.ts"
import type { Received } from "./Received.ts"

type Options = RequestOptions<string> | undefined
type Response = Effect.Effect<Received, RequestError>

interface OneOff {
  readonly resume: (response: Response) => void
  readonly options: Options
}

/** How many abandoned requests are remembered, so that their late responses are dropped without a notice. */
const MAX_ABANDONED = 1024

/** The requests of one channel that await responses. */
export class Requests {
  readonly #endpoint: Endpoint
  readonly #awaited = new Map<number, OneOff | Mailbox>()
  readonly #abandoned = new Set<number>()

  constructor(endpoint: Endpoint) {
    this.#endpoint = endpoint
  }

  get size(): number {
    return this.#awaited.size
  }

  one(content: unknown, originating: number, options: Options): Response {
    const response = this.#one(content, originating, options)
    return options?.timeout === undefined ? response : this.#limited(response, options)
  }

  many(content: unknown, originating: number, options: Options): Stream.Stream<Received, RequestError> {
    const { inbox } = this.#endpoint
    return Stream.unwrap(
      Effect.gen({ self: this }, function* () {
        let id = 0
        const mailbox = yield* Effect.acquireRelease(
          Effect.sync(() => inbox.open()),
          (opened) =>
            Effect.sync(() => {
              this.#awaited.delete(id)
              for (const message of inbox.close(opened)) message.releaseUnsafe()
            }),
        )
        const post = (what: unknown): Effect.Effect<void, RequestError> =>
          Effect.suspend(() => {
            const sent =
              inbox.end === undefined ? this.#endpoint.post(what, originating, options, post) : Effect.fail(inbox.end)
            if (typeof sent !== "number") return sent
            this.#awaited.set((id = sent), mailbox)
            return Effect.void
          })
        yield* this.#limited(post(content), options)
        const next = mailbox.taking((message) => this.#checked(message, options))
        return untilClosed(Effect.map(this.#limited(next, options), (message) => [message] as [Received]))
      }),
    )
  }

  /** Where a response goes: to a mailbox, or to a fiber that `answer` resumes. */
  find(id: number): OneOff | Mailbox | undefined {
    return this.#awaited.get(id)
  }

  answer(id: number, { resume, options }: OneOff, response: Received): void {
    this.#awaited.delete(id)
    resume(this.#checked(response, options))
    letGo()
  }

  wasAbandoned(id: number): boolean {
    return this.#abandoned.delete(id)
  }

  failAll(end: ChannelEnd): void {
    for (const [id, awaited] of this.#awaited) {
      this.#awaited.delete(id)
      if (awaited instanceof Mailbox) continue
      awaited.resume(Effect.fail(end))
      letGo()
    }
  }

  // Sent and registered in one step, so that neither the response nor an interruption can come between.
  #one(content: unknown, originating: number, options: Options): Response {
    return Effect.callback((resume) => {
      const endpoint = this.#endpoint
      if (endpoint.inbox.end !== undefined) return resume(Effect.fail(endpoint.inbox.end))
      const id = endpoint.post(content, originating, options, (what) => this.#one(what, originating, options))
      if (typeof id !== "number") return resume(id)
      this.#awaited.set(id, { resume, options })
      hold()
      endpoint.listen()
      return Effect.sync(() => this.#abandon(id))
    })
  }

  #abandon(id: number): void {
    if (!this.#awaited.delete(id)) return
    letGo()
    const abandoned = this.#abandoned.add(id)
    if (abandoned.size > MAX_ABANDONED) abandoned.delete(abandoned.values().next().value!)
  }

  #checked(response: Received, options: Options): Response {
    const expect = options?.expect
    const received = response.kind ?? "message"
    if (expect === undefined || expect === received || (typeof expect !== "string" && expect.includes(received))) {
      return Effect.succeed(response)
    }
    response.releaseUnsafe()
    const { resource } = this.#endpoint
    return Effect.fail(new StructuredError.UnexpectedResponseKind({ resource, expected: [expect].flat(), received }))
  }

  #limited<A>(effect: Effect.Effect<A, RequestError>, options: Options): Effect.Effect<A, RequestError> {
    if (options?.timeout === undefined) return effect
    const { resource } = this.#endpoint
    return Effect.flatMap(duration(resource, "timeout", options.timeout), (millis) =>
      within(effect, millis, () =>
        Effect.fail(new TransportError.Timeout({ resource, detail: `no response in ${millis} ms` })),
      ),
    )
  }
}
