// Sends a file, a memfd, both ends of a pipe and a socket, and closes each copy as soon as its send returns.
import { Effect } from "effect"
import { NativeHandle } from "#core"
import { execFileSync } from "node:child_process"
import { once } from "node:events"
import { closeSync, constants, openSync, readSync, unlinkSync, writeFileSync } from "node:fs"
import { connect, createServer } from "node:net"
import { join } from "node:path"
import { Session } from "../../src/index.ts"

const app = JSON.parse(process.argv[2]!)
const path = (name: string) => join(app.runDirectory, name)

await Effect.gen(function* () {
  const session = yield* Session.connect(app)
  const channel = yield* session.channel
  const pass = (fd: number) => Effect.map(channel.sendHandle({ handle: fd }), () => closeSync(fd))

  writeFileSync(path("file"), "read: the rest")
  const file = openSync(path("file"), "r")
  readSync(file, Buffer.alloc(6))
  unlinkSync(path("file"))
  yield* pass(file)

  yield* pass(yield* (yield* NativeHandle.anonymousFile(Buffer.from("in memory"))).disown)

  execFileSync("mkfifo", [path("fifo")])
  const reading = openSync(path("fifo"), constants.O_RDONLY | constants.O_NONBLOCK)
  yield* pass(openSync(path("fifo"), "w"))
  yield* pass(reading)

  const echo = createServer((socket) => socket.pipe(socket)).listen(path("socket"))
  const socket = connect(path("socket")).pause()
  yield* Effect.promise(() => once(socket, "connect"))
  yield* channel.sendHandle({ handle: Reflect.get(socket, "_handle").fd })
  socket.destroy()
  yield* session.ended
  echo.close()
}).pipe(Effect.scoped, Effect.runPromise)
