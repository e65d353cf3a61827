import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { fileURLToPath } from "node:url"
import { start, userNode } from "../support/child.ts"

const program = fileURLToPath(new URL("../../stress/dist/load.js", import.meta.url))

it.live("a server takes more log-ins at once than maxPending, and gives everything back", () =>
  Effect.gen(function* () {
    const load = yield* start(userNode, [
      program,
      "--sessions",
      "600",
      "--messages",
      "0",
      "--bytes",
      "0",
      "--subscribers",
      "0",
    ])
    expect([yield* load.exit, load.stderr()]).toEqual([0, ""])
  }),
)
