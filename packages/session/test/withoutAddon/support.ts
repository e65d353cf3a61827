// This folder runs under `node --no-addons`, and test/faults/noAddon.test.ts runs it again with /proc and /dev/shm hidden.
import { Effect, Exit, Logger, Scope } from "effect"
import { temporaryFolder, uniqueName } from "../../../../test/support/resources.ts"
import type { Connect } from "../../../transport/test/support/conformance.ts"
import { type App, IpcMemory, Session, SessionServer } from "../../src/index.ts"

export const quietly = Effect.provide(Logger.layer([]))

export const plainApp = (fields: Partial<App.ServerApp> = {}) =>
  Effect.map(temporaryFolder, (runDirectory) => ({ name: uniqueName(), runDirectory, ...fields }))

/** `close` closes one end's Scope: 0 is the client's. */
export const plainPair = (fields: Partial<App.ServerApp> = {}, options: Session.Options = {}) =>
  Effect.gen(function* () {
    const app = yield* plainApp(fields)
    const listener = yield* SessionServer.make(app, options)
    const scope = yield* Effect.scope
    const scopes = [yield* Scope.fork(scope), yield* Scope.fork(scope)] as const
    const client = yield* Scope.provide(Session.connect(app, options), scopes[0])
    const server = yield* Scope.provide(listener.accept, scopes[1])
    const close = (index: 0 | 1, exit: Exit.Exit<unknown, unknown> = Exit.void) => Scope.close(scopes[index], exit)
    return { app, listener, client, server, close }
  }).pipe(quietly)

export const overSocket: Connect<Session.SessionChannel> = ([first, second], options) =>
  Effect.gen(function* () {
    const app = yield* plainApp()
    const listener = yield* SessionServer.make(app, options)
    const client = yield* Scope.provide(Session.connect(app, options), second)
    const server = yield* Scope.provide(listener.accept, first)
    return [yield* server.channel, yield* client.channel] as const
  }).pipe(quietly)

export const inMemory: Connect<Session.SessionChannel> = ([first, second], options) =>
  Effect.gen(function* () {
    const memory = yield* IpcMemory.make("memory", options)
    const client = yield* Scope.provide(memory.connect(options), second)
    const server = yield* Scope.provide(memory.server.accept, first)
    return [yield* server.channel, yield* client.channel] as const
  }).pipe(quietly)
