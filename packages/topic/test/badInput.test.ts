// A publisher written by hand, which breaks the protocol.
import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { readdirSync, symlinkSync } from "node:fs"
import { connect } from "node:net"
import { join } from "node:path"
import { stage } from "./support/stage.ts"

const blob = (bytes: Uint8Array) => Buffer.concat([Uint8Array.of(bytes.length, bytes.length >> 8), bytes])
const greeting = blob(Buffer.from('{"version":1,"id":"x","pid":1,"start":0,"replayed":0}\0'))
const frame = (type: number, number: number, body = "") =>
  blob(Buffer.from([number, 0, 0, 0, 0, 0, type, 0, ...Buffer.from(body, "hex")]))
const empty = "0000000000000000"

it.live.each([
  { fault: "no greeting", sent: [blob(Buffer.from("hello"))], tag: "ProtocolViolation" },
  { fault: "an unknown frame", sent: [greeting, frame(99, 1)], tag: "ProtocolViolation" },
  { fault: "a loan with no pool", sent: [greeting, frame(2, 0, "010000000000000001000000")], tag: "ProtocolViolation" },
  { fault: "numbers out of order", sent: [greeting, frame(1, 2, empty), frame(1, 1, empty)], tag: "ProtocolViolation" },
  {
    fault: "more than the capacity",
    sent: [greeting, ...[1, 2, 3].map((n) => frame(1, n, empty))],
    tag: "ProtocolViolation",
  },
  { fault: "a message with no root", sent: [greeting, frame(1, 1)], tag: "MalformedMessage" },
])("$fault fails one receive, and the subscriber goes on", ({ sent, tag }) =>
  Effect.gen(function* () {
    const { runDirectory, ...topic } = yield* stage
    const scans = yield* topic.subscriber({ capacity: 2 })
    // A short way there, since `node:net` takes no long path.
    const path = join(runDirectory, "link")
    symlinkSync(readdirSync(runDirectory)[0]!, path)
    const socket = yield* Effect.acquireRelease(
      Effect.sync(() => connect(path).on("error", () => {})),
      (socket) => Effect.sync(() => socket.destroy()),
    )
    socket.write(Buffer.concat([Uint8Array.of(1, 0), ...sent]))
    expect(yield* Effect.flip(scans.receive)).toMatchObject({ _tag: tag })
    yield* (yield* topic.publisher()).publishAll(1, 2)
    expect((yield* scans.take(2)).map(([n]) => n)).toEqual([1, 2])
  }),
)
