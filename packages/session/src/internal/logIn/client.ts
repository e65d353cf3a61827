import { native } from "#native"
import type { Capnp } from "#capnp"
import { Credentials, SessionError, TransportError } from "#core"
import { allOrNothing, errno, pause, quote, within } from "#core/internal"
import { connectRaw, ourVersions, versionProblem } from "#transport/internal"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { ServerApp } from "../../App.ts"
import type { ConnectError, ConnectOptions, Session } from "../../Session.ts"
import { backings, checking, type Config, configOf, DEFAULT_CLIENT, identityOf, millis, transports } from "../config.ts"
import { acceptorName, findServer } from "../meeting/discovery.ts"
import { establish, makeChannels } from "../open/established.ts"
import { mismatch } from "./identity.ts"
import { reportFallback } from "../log.ts"
import { catchMalformed, type Master, openMaster, takeDescriptor } from "../master.ts"
import { extension, extensionIn, FAST_PATH_VERSION } from "../masterSchema.ts"
import type { MemoryProvider } from "../memory/Memory.ts"
import { providerFor } from "../memory/providers.ts"
import { takeInitChannels } from "../open/opening.ts"
import { decodeRefusal } from "./refusal.ts"

const LONGEST_RETRY_MILLIS = 100
/** A server that is starting has an empty PID file for a moment. One that is killed then leaves it locked too. */
const notUpYet: ReadonlyArray<ConnectError["_tag"]> = [
  "ServerNotRunning",
  "ClientNamespaceStoreBadFormat",
  "MutexBipcMiscLibraryError",
]

interface Reached {
  readonly master: Master
  readonly peer: Credentials.Credentials
  readonly serverNamespace: string
}

/** Anyone can bind an abstract name, so the server is checked before it is told anything. */
const reach = Effect.fnUntraced(function* (config: Config): Effect.fn.Return<Reached, ConnectError, Scope.Scope> {
  const { server } = config
  const resource = `server ${quote(server.name)}`
  const serverNamespace = yield* findServer(config)
  const adopt = Effect.fnUntraced(function* (fd: number, peer: Credentials.Credentials) {
    const detail = yield* mismatch(server, peer)
    if (detail === undefined)
      return { master: yield* openMaster(fd, "client", `session with ${resource}`, config), peer, serverNamespace }
    native.close(fd)
    return yield* new SessionError.ResourceOwnerUnexpected({ resource, detail })
  })
  return yield* Effect.mapError(connectRaw(acceptorName(server.name, serverNamespace), resource, adopt), (error) =>
    error._tag === "SystemError" && error.errno === errno.ECONNREFUSED
      ? new SessionError.ServerNotRunning({ resource, detail: `its PID file names ${serverNamespace}` })
      : error,
  )
})

const reachWithin = (config: Config, patience: number): Effect.Effect<Reached, ConnectError, Scope.Scope> => {
  const deadline = performance.now() + patience
  const attempt = (delay: number): Effect.Effect<Reached, ConnectError, Scope.Scope> =>
    Effect.catchIf(
      reach(config),
      (error) => notUpYet.includes(error._tag) && performance.now() < deadline,
      () => Effect.flatMap(pause(delay), () => attempt(Math.min(delay * 2, LONGEST_RETRY_MILLIS))),
    )
  return attempt(2)
}

export const logIn: (
  config: Config,
  provider: MemoryProvider,
  clientApp: string,
  reached: Reached,
) => Effect.Effect<Session<Capnp.Any>, ConnectError, Scope.Scope> = Effect.fnUntraced(function* (
  config: Config,
  provider: MemoryProvider,
  clientApp: string,
  { master, peer, serverNamespace }: Reached,
): Effect.fn.Return<Session<Capnp.Any>, ConnectError, Scope.Scope> {
  const { resource } = master
  const answer = yield* master.channel.request({
    _tag: "logInReq",
    logInReq: {
      versions: ourVersions,
      transport: transports.indexOf(config.transport),
      handles: config.handles,
      backing: backings.indexOf(config.backing),
      claimed: yield* Credentials.own,
      app: { name: clientApp },
      metadata: { payload: config.metadata },
      channels: BigInt(config.channels),
      extension: extension({ fastPath: config.fastPath ? FAST_PATH_VERSION : 0 }),
    },
  })
  master.expectPings()
  const bad = (detail: string): ConnectError => new SessionError.ClientMasterLogInResponseBad({ resource, detail })
  if (answer.body._tag !== "logInRsp") return yield* bad(`it is a ${answer.body._tag}`)
  const response = answer.body.logInRsp
  const theirs = extensionIn(response)
  if (theirs !== undefined && theirs.refusal !== 0) return yield* decodeRefusal(theirs, resource)
  const problem = versionProblem(response.versions, resource)
  if (problem !== undefined) return yield* problem
  const serverChannels = Number(response.channels)
  if (serverChannels > config.maxInitChannels) {
    return yield* new SessionError.InvalidArgument({
      resource,
      detail: `${serverChannels}, of at most ${config.maxInitChannels}`,
    })
  }
  const { clientNamespace } = response
  if (!/^[A-Za-z0-9]{1,32}$/.test(clientNamespace) || clientNamespace === "0")
    return yield* bad(`its namespace is ${quote(clientNamespace)}`)
  const version = theirs?.fastPath ?? 0
  if (version > (config.fastPath ? FAST_PATH_VERSION : 0))
    return yield* bad("it chose a fast path that we did not offer")

  const owner = { serverApp: config.server.name, serverNamespace, clientApp, clientNamespace }
  const terms = { config, role: "client", resource, owner, peer, token: master.token(), fastPath: version > 0 } as const
  const memory = yield* provider.open({ ...terms, master, appArena: undefined, takeLink: () => takeDescriptor(answer) })
  const channels = yield* makeChannels(terms, memory)
  const initChannels = yield* takeInitChannels(master, channels, config.channels + serverChannels)
  yield* memory.start
  const metadata = response.metadata.payload.as(config.metadataType)
  return yield* establish({
    terms,
    master,
    memory,
    channels,
    initChannels,
    clientChannelCount: config.channels,
    metadata,
  })
}, catchMalformed)

export const connect = Effect.fn("Session.connect")(function* (
  app: ServerApp<Capnp.Any> | string,
  options: ConnectOptions<Capnp.Any>,
): Effect.fn.Return<Session<Capnp.Any>, ConnectError, Scope.Scope> {
  const { waitForServer = false } = options
  const config = yield* checking(() => configOf(app, options, 1))
  const [provider, client, patience] = yield* checking(
    () =>
      [
        providerFor(config),
        identityOf(options.as ?? DEFAULT_CLIENT, "as."),
        typeof waitForServer === "boolean" ? (waitForServer ? Infinity : 0) : millis("waitForServer", waitForServer),
      ] as const,
  )
  yield* reportFallback(options.fastPath)
  const tooLate = (): Effect.Effect<never, ConnectError> =>
    Effect.fail(
      new TransportError.Timeout({
        resource: `server ${quote(config.server.name)}`,
        detail: "the log-in is past logInTimeout",
      }),
    )
  return yield* allOrNothing(
    Effect.flatMap(reachWithin(config, patience), (reached) =>
      within(logIn(config, provider, client.name, reached), config.logInMillis, tooLate),
    ),
  )
})
