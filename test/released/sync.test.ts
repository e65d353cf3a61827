import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { fileURLToPath } from "node:url"
import { start, userNode } from "../support/child.ts"

it.live("PipeSocket.make runs under runSync, though it has to load effect/socket", () =>
  Effect.gen(function* () {
    const child = yield* start(userNode, [fileURLToPath(new URL("syncSocket.mjs", import.meta.url))])
    expect(yield* child.next).toEqual(expect.arrayContaining(["reader", "writer"]))
  }),
)
