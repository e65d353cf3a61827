// What a user would write instead: a Unix socket, a line of JSON a message, and a promise for each request.
import * as Effect from "effect/Effect"
import { once } from "node:events"
import { connect, createServer, type Socket } from "node:net"
import { setTimeout } from "node:timers/promises"
import { check } from "../harness.ts"
import { checkAnswer, type Client, greet, NAME, type Service } from "./service.ts"
import { shapes } from "./shapes.ts"

interface Line {
  readonly id: number
  readonly name?: string
  readonly text?: string
}

/** With `answer`, all the answers to one read go in one write. */
const onLines = (socket: Socket, answer: (line: Line) => object | void): void => {
  let rest = ""
  socket.setEncoding("utf8").on("error", () => {})
  socket.on("data", (text: string) => {
    const lines = (rest + text).split("\n")
    rest = lines.pop()!
    let answers = ""
    for (const line of lines) {
      const answered = answer(JSON.parse(line) as Line)
      if (answered !== undefined) answers += `${JSON.stringify(answered)}\n`
    }
    if (answers !== "") socket.write(answers)
  })
}

export const overNet: Service = {
  serve: (ready, shape, name) =>
    Effect.callback(() => {
      const answer = (line: Line): object =>
        shape === "greeting" ? { text: greet(line.name!) } : { ...line, _tag: "Answer", id: line.id + 1 }
      createServer((socket) => onLines(socket, answer)).listen(`\0${name}`, () => Effect.runSync(ready))
    }),

  connect: Effect.fnUntraced(function* (shape, name) {
    const socket = connect(`\0${name}`)
    yield* Effect.addFinalizer(() => Effect.sync(() => socket.destroy()))
    yield* Effect.promise(() => once(socket, "connect"))
    const awaiting: Array<(line: Line) => void> = []
    onLines(socket, (line) => awaiting.shift()!(line))
    const request = (line: object): Promise<Line> =>
      new Promise((resolve) => {
        awaiting.push(resolve)
        socket.write(`${JSON.stringify(line)}\n`)
      })
    const expected = greet(NAME)
    const call: Client["call"] =
      shape === "greeting"
        ? async () => check((await request({ name: NAME })).text === expected, "a greeting")
        : async (id) => checkAnswer(shape, id, await request({ _tag: "Ask", id, ...shapes[shape].sample }))
    const inTurn: Client["inTurn"] = (count, isPaced) =>
      Effect.promise(async () => {
        const samples = new Float64Array(count)
        for (let id = 0; id < count; id++) {
          if (isPaced) await setTimeout(1)
          const start = performance.now()
          await call(id)
          samples[id] = (performance.now() - start) * 1000
        }
        return samples
      })
    return { call, inTurn }
  }),
}
