import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Topic } from "effect-ipc"
import { fileURLToPath } from "node:url"
import { MiB, Scan, scan, seen } from "../../packages/topic/test/support/scans.ts"
import { start, userNode } from "../support/child.ts"
import { uniqueName } from "../support/resources.ts"

const example = fileURLToPath(new URL("../../examples/dist/bridge.js", import.meta.url))

it.live("carries small and large messages of one topic to another, over TCP on loopback", () =>
  Effect.gen(function* () {
    const [here, there] = [uniqueName(), uniqueName()]
    const out = yield* Topic.publisher(here, Scan)
    const scans = yield* Topic.subscriber(there, Scan)
    const importer = yield* start(userNode, [example, "import", there, "127.0.0.1", "0"])
    const { address } = yield* importer.next
    const exporter = yield* start(userNode, [example, "export", here, ...address.split(":")])
    yield* exporter.next

    const sizes = [0, 64, 100_000, 3 * MiB, 8]
    yield* Effect.forEach(sizes, (size, n) => out.publish(scan(n, size)))
    const messages = yield* Effect.replicateEffect(scans.receive, sizes.length)
    expect(messages.map((message) => [...seen(message), message.body.points.length])).toEqual(
      sizes.map((size, n) => [n, 0, size]),
    )
    for (const end of [exporter, importer]) {
      yield* end.kill("SIGTERM")
      expect([yield* end.exit, end.stderr()]).toEqual([0, ""])
    }
  }),
)
