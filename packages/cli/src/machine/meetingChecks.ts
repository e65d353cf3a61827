// Whether servers and clients can meet in a run directory.
import { hasAddon } from "#native"
import { errno, ownUid, printable, quote } from "#core/internal"
import { Session, SessionServer } from "#session"
import { socketFileIn } from "#session/internal"
import { isAlive, placesOf } from "#transport/meeting"
import * as Effect from "effect/Effect"
import * as Logger from "effect/Logger"
import * as References from "effect/References"
import { randomBytes } from "node:crypto"
import { dirname } from "node:path"
import { error, type Finding, ok, warning } from "./Check.ts"
import { filesIn, type Found, judgeFiles } from "./runDirectories.ts"

export const ALLOW_SOCKETS = "Allow AF_UNIX sockets in the sandbox, as in systemd's RestrictAddressFamilies."

const self = { uid: ownUid() }

const remedyFor = (failure: SessionServer.StartError | Session.ConnectError, isDefault: boolean): string => {
  if (failure._tag === "InvalidConfiguration") return "Create it, mount the volume, or set systemd's RuntimeDirectory."
  if (failure._tag === "SystemError" && failure.errno === errno.EAFNOSUPPORT) return ALLOW_SOCKETS
  if (process.platform === "win32") return "Node has no socket files on Windows. Use WSL 2."
  if (failure._tag === "ResourceOwnerUnexpected" && isDefault) {
    return "Have its owner remove it, or give the app a runDirectory."
  }
  return "A server needs a runDirectory of its own user that it can write to. A client only has to see it."
}

/** Starts a server of its own there, and logs in to it. */
const trySession = Effect.fnUntraced(function* (runDirectory: string | undefined): Effect.fn.Return<Finding> {
  const app = { name: `doctor${randomBytes(8).toString("hex")}`, runDirectory }
  const options = { fastPath: false, logInTimeout: "10 seconds" } as const
  const warnings: Array<string> = []
  const result = yield* Effect.andThen(SessionServer.make(app, options), Session.connect(app, options)).pipe(
    Effect.map(() => dirname(filesIn(placesOf({ runDirectory, server: self }), (it) => it === app.name)[0] ?? "")),
    Effect.scoped,
    Effect.provide(Logger.layer([Logger.make(({ message }) => warnings.push(String(message)))])),
    Effect.provideService(References.MinimumLogLevel, "Warn"),
    Effect.result,
  )
  if (result._tag === "Failure") {
    return error(result.failure.message, remedyFor(result.failure, runDirectory === undefined))
  }
  return warnings.length === 0
    ? ok(`sessions work in ${printable(runDirectory ?? result.success)}`)
    : warning(warnings[0]!, "Choose a directory that this user can write to, on a file system that takes sockets.")
})

const troubleWith = Effect.fnUntraced(function* ({
  entry,
  hasSocketFile,
}: Found): Effect.fn.Return<Finding | undefined> {
  const { app, name, state, uid } = entry
  const server = `server ${quote(app!)}`
  if (state === "alive") {
    if (uid === ownUid()) return undefined
    const remedy = hasAddon
      ? `Give the app \`uid: ${uid}\`, and list this user's app in its \`clients\`.`
      : "Run as that user, or with the addon."
    return warning(`${server} is run by user ${uid}`, remedy)
  }
  if (!hasSocketFile) {
    const remedy = "If it is C++ or an older effect-ipc, share its network namespace, and have the addon."
    return warning(`${server} has only a PID file, and cannot be seen from here`, remedy)
  }
  if (state === "dead") return undefined
  const refusal = yield* Effect.flip(Effect.andThen(isAlive(socketFileIn(dirname(name), app!)), Effect.fail(undefined)))
  const remedy = `Run as user ${uid}, or in its group with the app's \`permissions\` at "group".`
  return refusal && warning(refusal.message, remedy)
})

const MAX_NAMED = 5

/** One finding for all of them, since a machine that runs tests may have hundreds. */
const endedAmong = (servers: ReadonlyArray<Found>): Array<Finding> => {
  const ended = servers.filter(({ entry, hasSocketFile }) => hasSocketFile && entry.state === "dead")
  const names = ended.slice(0, MAX_NAMED).map(({ entry }) => quote(entry.app!))
  if (ended.length <= 1) {
    return names.map((name) =>
      warning(`server ${name} has ended`, "Start it, or remove its files with `effect-ipc clean`."),
    )
  }
  const listed = `${names.join(", ")}${ended.length > MAX_NAMED ? " and others" : ""}`
  const remedy = "Start them, or remove their files with `effect-ipc clean`."
  return [warning(`${ended.length} servers have ended: ${listed}`, remedy)]
}

export const checkMeeting = Effect.fnUntraced(function* (
  runDirectory: string | undefined,
): Effect.fn.Return<ReadonlyArray<readonly [string, Finding]>> {
  const own = yield* trySession(runDirectory)
  const files = filesIn(placesOf({ runDirectory, server: self }), () => true)
  const servers = (yield* judgeFiles(files, new Set())).filter(({ entry }) => entry.kind === "server")
  const troubles = (yield* Effect.forEach(servers, troubleWith)).filter((finding) => finding !== undefined)
  const living = servers.filter(({ entry }) => entry.state === "alive").map(({ entry }) => printable(entry.app!))
  // A client may well be unable to write where its server does.
  const directory: Finding = own.status === "error" && living.length > 0 ? { ...own, status: "warning" } : own
  const listing = living.length > 0 ? [ok(living.join(", "))] : []
  return [
    ["run directory", directory],
    ...[...listing, ...troubles, ...endedAmong(servers)].map((finding) => ["servers", finding] as const),
  ]
})
