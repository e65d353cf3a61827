// effect-ipc from plain async code. A ManagedRuntime holds the session, and each call becomes a Promise.
//
//   npm run build && node examples/dist/plainAsync.js
import { Effect, ManagedRuntime, Schedule, Stream } from "effect"
import { IpcClient, IpcServer } from "effect-ipc"
import { fork } from "node:child_process"
import { once } from "node:events"

const serve = async (app: string): Promise<void> => {
  const runtime = ManagedRuntime.make(IpcServer.layer(app))
  runtime.runFork(
    IpcServer.IpcServer.use((server) =>
      server.serve((session) =>
        Effect.flatMap(session.channel, (channel) =>
          Stream.runForEach(channel.blobs, (blob) =>
            channel.send(Buffer.from(Buffer.from(blob).toString().toUpperCase())),
          ),
        ),
      ),
    ),
  )
  await once(process, "disconnect")
  await runtime.dispose()
}

const main = async (): Promise<void> => {
  const app = `shout${process.pid}`
  const server = fork(process.argv[1]!, [app])
  const runtime = ManagedRuntime.make(IpcClient.layer(app, { reconnect: Schedule.spaced("50 millis") }))

  const shout = (text: string): Promise<string> =>
    Effect.gen(function* () {
      const session = yield* IpcClient.IpcClient.use((client) => client.session)
      const channel = yield* session.channel
      yield* channel.send(Buffer.from(text))
      return Buffer.from(yield* channel.receive).toString()
    }).pipe(Effect.scoped, runtime.runPromise)

  try {
    console.log(await shout("hello"))
    // A typed error is what the Promise rejects with.
    console.log(await shout("").catch((error: { _tag: string }) => error._tag))
  } finally {
    await runtime.dispose()
    server.disconnect()
  }
}

await (process.argv[2] === undefined ? main() : serve(process.argv[2]))
