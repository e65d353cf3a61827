import type { Capnp } from "#capnp"
import { kindsOf, resolveLimits } from "#capnp/internal"
import { TransportError } from "#core"
import { quote, within } from "#core/internal"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import type { BlobPipe } from "../../Pipe.ts"
import type { Options, StructuredChannel } from "../../StructuredChannel.ts"
import { duration, invalid } from "../pipe/options.ts"
import type { Port } from "../pipe/Port.ts"
import { inletsOf, untilClosed } from "../pipe/receiver.ts"
import { outletsOf } from "../pipe/sender.ts"
import type { Start } from "./Authenticator.ts"
import type { MakeBacking } from "./Backing.ts"
import { build } from "./Built.ts"
import { Endpoint } from "./Endpoint.ts"
import { claiming, handle, type Handler } from "./handlers.ts"
import { heapBacking } from "./heapBacking.ts"
import { defaultToken, nilToken, parseToken, printToken, sameToken, type Token } from "./token.ts"

/** What a session tells a structured channel that is made on one of its channels. */
export interface SessionContext {
  readonly token: Token
  readonly backing: MakeBacking
  /** The channel's own Scope, which closes with the session. */
  readonly scope: Scope.Scope
  readonly close: (exit: Exit.Exit<unknown, unknown>) => Effect.Effect<void>
}

export const sessionContexts = new WeakMap<object, SessionContext>()

/** The smallest segment that holds any metadata. */
const MIN_SEGMENT_CAP = 128

const defaults = { maxUnclaimed: 4096, maxUnclaimedBytes: 64 * 2 ** 20, maxMessageBytes: 2 ** 32 }

const portsOf = (pipe: BlobPipe): readonly [Port, Port | undefined] | undefined => {
  const inlets = inletsOf(pipe)
  const outlets = outletsOf(pipe)
  if (inlets === undefined || outlets === undefined) return undefined
  return [{ inlet: inlets[0], outlet: outlets[0] }, inlets[1] && outlets[1] && { inlet: inlets[1], outlet: outlets[1] }]
}

const startOf = ({ logIn, token }: Options<string>, context: SessionContext | undefined): Start | undefined => {
  if (context !== undefined) return logIn === undefined && token === undefined ? context : undefined
  if (logIn !== undefined) return token === undefined ? logIn : undefined
  const parsed = token === undefined ? defaultToken : parseToken(token)
  return parsed === undefined || sameToken(parsed, nilToken) ? undefined : { token: parsed }
}

/** Takes over `pipe`. A session's channel closes with the Scope; any other has a Scope of its own. */
export const openEndpoint = Effect.fnUntraced(function* (
  pipe: BlobPipe,
  type: Capnp.Any,
  options: Options<string> = {},
): Effect.fn.Return<Endpoint, TransportError.InvalidArgument, Scope.Scope> {
  const ports = portsOf(pipe)
  if (ports === undefined)
    return yield* invalid("structured channel", "it needs a channel, socket or ring of this library")
  const present = ports.filter((port) => port !== undefined)
  const { resource } = ports[0].inlet
  if (present.some(({ inlet }) => inlet.consumer !== undefined || inlet.waiters.size > 0)) {
    return yield* invalid(resource, "something else reads this channel already")
  }
  const context = sessionContexts.get(pipe)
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
  const bounds = { ...defaults }
  for (const name of Object.keys(defaults) as Array<keyof typeof defaults>) {
    if (!((bounds[name] = options[name] ?? defaults[name]) >= 1))
      return yield* invalid(resource, `${name} must be 1 or more`)
  }
  const segmentCap = Math.min(...present.map(({ outlet }) => outlet.maxBlobSize)) & ~7
  if (segmentCap < MIN_SEGMENT_CAP)
    return yield* invalid(resource, `its pipes must carry blobs of ${MIN_SEGMENT_CAP} bytes`)

  const limits = resolveLimits(options)
  const backing = (options.backing === "heap" ? heapBacking : (context?.backing ?? heapBacking))({
    resource,
    segmentCap,
    maxMessageBytes: bounds.maxMessageBytes,
    maxSegments: limits.maxSegments,
    arena: options.backing === "app" ? "app" : "session",
  })
  const endpoint = new Endpoint({ ...bounds, type, ports, backing, start, limits })
  const release = Effect.sync(() => endpoint.close())
  // Whichever Scope closes first, messages are released before the session unmaps them.
  if (context !== undefined) yield* Scope.addFinalizer(context.scope, release)
  yield* Effect.addFinalizer((exit) => Effect.andThen(release, context?.close(exit) ?? Effect.void))
  return endpoint
}, Effect.uninterruptible)

export const publish = <T extends Capnp.Any>(endpoint: Endpoint, pipe: BlobPipe): StructuredChannel<T> => {
  const { authenticator, inbox, requests, resource } = endpoint
  const channel: Record<keyof StructuredChannel<Capnp.Any>, unknown> = {
    send: (content: unknown, options: never) => endpoint.send(content, 0, options),
    request: (content: unknown, options: never) => requests.one(content, 0, options),
    requestStream: (content: unknown, options: never) => requests.many(content, 0, options),
    build: (content: never) => build(endpoint.type, endpoint.backing.source, content),
    receive: inbox.rest.take,
    receiveKind: (kind: string) => claiming(endpoint, [kind], (mailbox) => mailbox.take),
    messages: untilClosed(inbox.rest.takeChunk),
    handle: (handlers: Record<string, Handler>, options?: { readonly concurrency?: number | "unbounded" }) =>
      handle(endpoint, handlers, options?.concurrency ?? 1),
    unexpectedResponses: endpoint.strays.stream,
    token: Effect.sync(() => (authenticator.isLoggedIn ? printToken(authenticator.token) : undefined)),
    autoPing: pipe.autoPing,
    idleTimeout: pipe.idleTimeout,
    endSending: (({ timeout } = {}) =>
      timeout === undefined
        ? pipe.endSending
        : Effect.flatMap(duration(resource, "timeout", timeout), (millis) =>
            within(pipe.endSending, millis, () =>
              Effect.fail(new TransportError.Timeout({ resource, detail: "the peer has not read what was sent" })),
            ),
          )) satisfies StructuredChannel<T>["endSending"],
    ended: endpoint.awaitEnd,
  }
  return channel as StructuredChannel<T>
}
