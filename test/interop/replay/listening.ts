// How what our peer sends is held against what the C++ peer in its place had sent.
import { assert } from "@effect/vitest"
import { Effect, type Scope } from "effect"
import { Body } from "../../../interop/src/peer.capnp.ts"
import type { Step } from "./captures.ts"
import { decode, decodeHeader, readMessage, Tag } from "./messages.ts"
import type { Stage } from "./Stage.ts"

export type Listen = (step: Step) => Effect.Effect<void, unknown, Scope.Scope>

/** A bare stream must be the same, byte for byte. */
export const toStream = (stage: Stage): Listen =>
  Effect.fnUntraced(function* ({ via, hex, attached, label }) {
    const { bytes, fd } = yield* (yield* stage.line(via)).read(hex.length / 2)
    assert.strictEqual(bytes.toString("hex"), hex, label)
    stage.takeAttached(attached, fd)
  })

const isFraming = ({ label }: Step) =>
  /^(length prefix|empty message|(control: )?(ping|transport protocol))/.test(label)

/** A session's messages must mean the same. Their segments may be cut elsewhere, and pings come when they come. */
export const toSession = (stage: Stage): Listen => {
  const pending = new Map<string, Array<Step>>()
  let knowsToken = false

  const compare = Effect.fnUntraced(function* (via: string, recorded: Array<Step>) {
    const [first, ...segments] = recorded.filter((step) => !isFraming(step))
    const expected = yield* decodeHeader(stage.bytesOf(first!.hex))
    const actual = yield* readMessage((yield* stage.line(via)).blob)
    if (!knowsToken && expected.token.some(Boolean)) stage.replace(expected.token, actual.token)
    else assert.deepStrictEqual(actual.token, expected.token)
    knowsToken ||= expected.token.some(Boolean)
    assert.deepStrictEqual([actual.id, actual.originating], [expected.id, expected.originating], first!.label)
    stage.takeAttached(recorded.find((step) => step.attached)?.attached, actual.fd)
    // The master channel's messages hold PIDs and names, so only their kinds can be the same.
    const type = via === "master" ? Tag : Body
    const body = segments.map((segment) => stage.bytesOf(segment.hex))
    assert.deepStrictEqual(yield* decode(type, actual.body), yield* decode(type, body), segments.at(-1)!.label)
  })

  return Effect.fnUntraced(function* (step) {
    const { via, label, hex } = step
    const recorded = [...(pending.get(via) ?? []), step]
    pending.set(via, recorded)
    if (isFraming(step) || label.startsWith("header")) return
    const [, segment, segments] = /segment (\d+) of (\d+)/.exec(label) ?? []
    if (segment !== segments) return
    pending.delete(via)
    if (segment !== undefined) return yield* compare(via, recorded)
    const { bytes } = yield* (yield* stage.line(via)).blob
    // A handle is an address in our own pool.
    if (label.startsWith("handle")) assert.strictEqual(bytes.length, hex.length / 2, label)
    else assert.strictEqual(bytes.toString("hex"), label.endsWith("graceful close") ? "" : hex, label)
  })
}
