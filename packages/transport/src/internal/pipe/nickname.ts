import { quote } from "#core/internal"
import * as Effect from "effect/Effect"

/** How errors and logs speak of a resource that has a nickname. */
export const nicknamed = (resource: string, nickname: string | undefined): string =>
  nickname === undefined ? resource : `${quote(String(nickname))} on ${resource}`

interface Renamable {
  readonly openedAs: string
  resource: string
}

/** Has inlets and outlets that are open already go by a nickname from now on. */
export const rename = (ends: ReadonlyArray<Renamable | undefined>, nickname: string | undefined): void => {
  if (nickname === undefined) return
  for (const end of ends) if (end !== undefined) end.resource = nicknamed(end.openedAs, nickname)
}

/** With a nickname, opens a pipe in a span that has it, and gives it to the pipe as a member. */
export const openAs = <P extends object, E, R>(
  span: string,
  nickname: string | undefined,
  open: Effect.Effect<P, E, R>,
): Effect.Effect<P, E, R> =>
  nickname === undefined
    ? open
    : Effect.withSpan(
        Effect.map(open, (pipe) => Object.assign(pipe, { nickname })),
        span,
        { attributes: { nickname } },
      )
