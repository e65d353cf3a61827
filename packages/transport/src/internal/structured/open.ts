import type { Capnp } from "#capnp"
import { isType, kindsOf, NOT_A_TYPE, resolveLimits } from "#capnp/internal"
import { TransportError } from "#core"
import { quote, runInBackgroundWith } from "#core/internal"
import * as Effect from "effect/Effect"
import * as Scope from "effect/Scope"
import type { BlobPipe } from "../../Pipe.ts"
import type { Options } from "../../StructuredChannel.ts"
import {
  defaultToken,
  invalid,
  nilToken,
  openBacking,
  parseToken,
  problemWithLimits,
  resourceOf,
  sameToken,
  type SessionContext,
  sessionContextOf,
  type Start,
} from "../entries/link.ts"
import { Drift } from "./Drift.ts"
import { Endpoint } from "./Endpoint.ts"

const startOf = ({ logIn, token }: Options<string>, context: SessionContext | undefined): Start | undefined => {
  if (context !== undefined) return logIn === undefined && token === undefined ? context : undefined
  if (logIn !== undefined) return token === undefined ? logIn : undefined
  const parsed = token === undefined ? defaultToken : parseToken(token)
  return parsed === undefined || sameToken(parsed, nilToken) ? undefined : { token: parsed }
}

/** Takes over a pipe that the library made. A session's channel closes with the Scope; any other has a Scope of its own. */
export const openEndpoint = Effect.fnUntraced(function* <T extends Capnp.Any>(
  pipe: BlobPipe,
  type: T,
  options: Options<string> = {},
): Effect.fn.Return<Endpoint<T>, TransportError.InvalidArgument, Scope.Scope> {
  const resource = resourceOf(pipe)
  if (!isType(type)) return yield* invalid(resource, `type ${NOT_A_TYPE}`)
  const context = sessionContextOf(pipe)
  const start = startOf(options, context)
  if (start === undefined) {
    return yield* invalid(resource, "give one of logIn and token, a UUID other than nil, and only outside a session")
  }
  if ("expect" in start && !kindsOf(type).includes(start.expect)) {
    return yield* invalid(resource, `${type.name} has no kind ${quote(String(start.expect))}`)
  }
  if (![undefined, "session", "app", "heap"].includes(options.backing)) {
    return yield* invalid(resource, "backing must be one of session, app, heap")
  }
  const maxMessageBytes = options.maxMessageBytes ?? 2 ** 32
  const maxUnclaimed = options.maxUnclaimed ?? 4096
  const maxUnclaimedBytes = options.maxUnclaimedBytes ?? 64 * 2 ** 20
  const limits = resolveLimits(options)
  const problem = problemWithLimits({ ...limits, maxMessageBytes, maxUnclaimed, maxUnclaimedBytes })
  if (problem !== undefined) return yield* invalid(resource, problem)

  const run = runInBackgroundWith(yield* Effect.context<never>())
  const warn = (problem: string): void =>
    void run(Effect.annotateLogs(Effect.logWarning(`${resource}: ${problem}`), "component", "effect-ipc/transport"))
  const drift = new Drift(type, options.checkSchema !== false && context?.isPeerOurs !== false, warn)
  const backing = openBacking(pipe, options.backing ?? "session", {
    start,
    limits: { maxBytes: maxMessageBytes, maxParts: limits.maxSegments },
    introduction: (room) => drift.introduction(room),
    onIntroduction: drift.onIntroduction,
  })
  if (typeof backing === "string") return yield* invalid(resource, backing)
  const endpoint = new Endpoint({ type, backing, start, limits, maxUnclaimed, maxUnclaimedBytes, drift, warn })
  const release = Effect.sync(() => {
    endpoint.close()
    backing.holdings.endAll()
  })
  // Whichever Scope closes first, messages end before the session unmaps them.
  if (context !== undefined) yield* Scope.addFinalizer(context.scope, release)
  yield* Effect.addFinalizer((exit) =>
    Effect.andThen(release, context ? Scope.close(context.scope, exit) : Effect.void),
  )
  return endpoint
}, Effect.uninterruptible)
