// The socket between a client and a server, before a master channel runs over it.
import { hasAddon } from "#native"
import { type Credentials, type SystemError, TransportError } from "#core"
import { makePipe, openDuplexPort, openSocketPort, type Port, Tunnel, writeBlob } from "#transport/ports"
import type { RawSocket } from "#transport/sockets"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import type { SessionEnd } from "../Session.ts"
import type { Config } from "./config.ts"

const PING_MILLIS = 2000

// A greeting is the magic number, a byte of flags, and from a server its namespace. docs/wire-format.md describes it.
const MAGIC = "effctipc"
const LACKS_ADDON = 1

export interface Connection {
  readonly resource: string
  readonly peer: Credentials.Credentials
  /** What carries the master channel. */
  readonly port: Port
  /** Whether greetings have yet to be exchanged. False on an abstract socket, whose peer may be C++, which has none. */
  readonly needsGreeting: boolean
  /** Carries the channels if either end lacks the addon, since then no socket can be passed. */
  readonly tunnel: Tunnel | undefined
  readonly scope: Scope.Scope
  /** Starts sending pings. Later calls do nothing. */
  startPings(): SystemError | undefined
  /** Starts the idle timer. A client calls this only after the server has answered, since no ping comes before that. */
  readonly expectPings: () => void
  /** Lets the peer know at once, and without a graceful close, that the session is over. */
  readonly hangUp: Effect.Effect<void>
}

const settingsOf = ({ pipe }: Config): Config["pipe"] => ({ ...pipe, spinMillis: 0, endOnClose: true })

const openPort = Effect.fnUntraced(function* ({ stream }: RawSocket, resource: string, config: Config) {
  if (typeof stream === "number") {
    const port = yield* openSocketPort(stream, resource, settingsOf(config))
    return { port, ping: () => port.outlet.startHeartbeat() }
  }
  const port = yield* openDuplexPort(stream, resource, settingsOf(config))
  const ping = (): undefined => {
    port.outlet.startPings(PING_MILLIS)
  }
  return { port, ping }
})

/** Takes ownership of the socket. Call it uninterruptibly. */
export const openConnection = Effect.fnUntraced(function* (
  socket: RawSocket,
  resource: string,
  config: Config,
): Effect.fn.Return<Connection, SystemError, Scope.Scope> {
  const scope = yield* Scope.fork(yield* Effect.scope)
  const { port, ping } = yield* Scope.provide(openPort(socket, resource, config), scope)
  let isPinging = false
  return {
    resource,
    peer: socket.peer,
    port,
    needsGreeting: !socket.isAbstract,
    tunnel: undefined,
    scope,
    startPings: () => {
      if (isPinging) return undefined
      isPinging = true
      return ping()
    },
    expectPings: () => {
      if (config.idleMillis < 2 ** 31) port.inlet.startIdleTimer(config.idleMillis)
    },
    hangUp: Scope.close(scope, Exit.fail("ended")),
  }
})

/** Exchanges greetings. Each end sends its own without waiting for the other's. The server's holds its namespace. */
export const greet = Effect.fnUntraced(function* (
  connection: Connection,
  config: Config,
  ownNamespace?: string,
): Effect.fn.Return<{ readonly connection: Connection; readonly namespace: string }, SessionEnd, Scope.Scope> {
  const { port, resource } = connection
  const role = ownNamespace === undefined ? "client" : "server"
  const ours = Buffer.from(MAGIC + String.fromCharCode(hasAddon ? 0 : LACKS_ADDON) + (ownNamespace ?? ""), "latin1")
  writeBlob(port.outlet, ours, undefined)
  port.outlet.flush()
  const failure = connection.startPings()
  if (failure !== undefined) return yield* failure

  const malformed = (): SessionEnd =>
    new TransportError.ProtocolViolation({ resource, detail: "its greeting is malformed" })
  const blob = yield* Effect.mapError(makePipe(port, port).receive, () => port.inlet.failure ?? malformed())
  const theirs = Buffer.from(blob).toString("latin1")
  // Whatever a later version adds comes after a NUL.
  const namespace = ownNamespace ?? theirs.slice(MAGIC.length + 1).split("\0", 1)[0]!
  if (!theirs.startsWith(MAGIC) || !/^[A-Za-z0-9]{1,32}$/.test(namespace)) return yield* malformed()
  const peerLacksAddon = (theirs.charCodeAt(MAGIC.length) & LACKS_ADDON) !== 0
  if (hasAddon && !peerLacksAddon) return { connection: { ...connection, needsGreeting: false }, namespace }

  const [tunnel, lane] = yield* Scope.provide(Tunnel.open(port, role, settingsOf(config)), connection.scope)
  // A peer without the addon pings from its event loop, so it falls silent at a breakpoint or in a long computation.
  const expectPings = peerLacksAddon && !config.hasIdleTimeout ? () => {} : connection.expectPings
  return { connection: { ...connection, needsGreeting: false, port: lane, tunnel, expectPings }, namespace }
})
