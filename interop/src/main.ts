import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Logger from "effect/Logger"
import type { LogLevel } from "effect/LogLevel"
import * as References from "effect/References"
import { corePeer } from "./corePeer.ts"
import { emit, errorMembers, type Peer, ScriptError, stopReading, Words } from "./script.ts"
import { sessionPeer } from "./sessionPeer.ts"

const peers = new Map<string, Peer>(Object.entries({ core: corePeer, session: sessionPeer }))

const logLevels: Readonly<Record<string, LogLevel>> = { none: "None", warning: "Warn", info: "Info", trace: "Trace" }

const run = Effect.gen(function* () {
  const [half = "", ...words] = process.argv.slice(2)
  const peer = peers.get(half)
  const args = new Words(words)
  if (peer === undefined || (args.verb !== "server" && args.verb !== "client")) {
    const message = `usage: peer.js ${[...peers.keys()].join("|")} server|client [key=value ...]`
    return yield* new ScriptError({ message })
  }
  yield* Effect.scoped(peer(args)).pipe(
    Effect.provideService(References.MinimumLogLevel, args.choice("log", "warning", logLevels)),
    Effect.provideService(Logger.LogToStderr, true),
  )
})

process.exitCode = await run.pipe(
  Effect.matchCauseEffect({
    onSuccess: () => Effect.as(emit("exit"), 0),
    onFailure: (cause) => Effect.as(emit("error", errorMembers(Cause.squash(cause))), 1),
  }),
  Effect.runPromise,
)
stopReading()
