// What a host may do to a Node process. Other runtimes and package managers are in test/install.
import { assert, it } from "@effect/vitest"
import { Effect } from "effect"
import { execFileSync } from "node:child_process"
import { readFileSync } from "node:fs"
import { join } from "node:path"
import { start } from "../support/child.ts"
import { temporaryFolder } from "../support/resources.ts"
import { hasTool } from "../support/tools.ts"
import { appName, callsIn, copyOfPackage, ON_FAST_PATH, program, succeeds } from "./support.ts"

const node = process.execPath
const peer = program("peer.js")

const callsOf = Effect.fnUntraced(function* (...args: Array<string>) {
  const summary = join(yield* temporaryFolder, "calls")
  yield* succeeds("strace", ["-f", "-c", "-U", "name", "-o", summary, node, ...args])
  return readFileSync(summary, "utf8").split(/\s+/)
})

it.live.skipIf(!hasTool("strace", "strace") || !hasTool("systemd-analyze", "systemd"))(
  "adds no system call that a hardened systemd unit forbids",
  () =>
    Effect.gen(function* () {
      const allowed = new Set(callsIn("@system-service"))
      for (const call of [...callsIn("@resources"), ...callsIn("@privileged")]) allowed.delete(call)
      for (const call of yield* callsOf("-e", "")) allowed.add(call)
      assert.notInclude([...allowed], "sched_setaffinity")

      const name = yield* appName
      const serving = yield* start(node, [peer, "server", `${name}a`])
      const made = [...(yield* callsOf(peer, "client", `${name}a`)), ...(yield* callsOf(peer, "both", `${name}b`))]
      yield* serving.endInput
      assert.include(made, "memfd_create")
      assert.deepStrictEqual(
        made.filter((call) => /^\w+$/.test(call) && !allowed.has(call)),
        [],
      )
    }),
  180_000,
)

it.live("works under Node's permission model", () =>
  Effect.gen(function* () {
    const flags = ["--permission", "--allow-addons", "--allow-fs-read=*", "--allow-fs-write=*"]
    assert.deepStrictEqual(yield* succeeds(node, [...flags, peer, "both", yield* appName]), ON_FAST_PATH)
    yield* succeeds(node, [...flags, peer, "named", yield* appName])
  }),
)

it.live("works under a CPU profiler, whose signals never undo the allocation of a queue or pool", () =>
  Effect.gen(function* () {
    const folder = yield* temporaryFolder
    const flags = ["--cpu-prof", `--cpu-prof-dir=${folder}`]
    assert.deepStrictEqual(yield* succeeds(node, [...flags, peer, "both", yield* appName]), ON_FAST_PATH)

    const LD_PRELOAD = join(folder, "slowFallocate.so")
    execFileSync("c++", ["-shared", "-fPIC", program("slowFallocate.cc"), "-o", LD_PRELOAD, "-ldl"])
    yield* succeeds(node, [...flags, peer, "named", yield* appName], { env: { ...process.env, LD_PRELOAD } })
  }),
)

it.live("works on old and new sessions after a test's fake timers are gone", () =>
  Effect.gen(function* () {
    const name = yield* appName
    yield* start(node, [peer, "server", name])
    assert.deepStrictEqual(yield* succeeds(node, [program("fakeTimers.js"), name]), ON_FAST_PATH)
  }),
)

it.live("works beside another copy of itself", () =>
  Effect.gen(function* () {
    const other = join(yield* copyOfPackage, "index.js")
    assert.deepStrictEqual(yield* succeeds(node, [program("twoCopies.js"), yield* appName, other]), ON_FAST_PATH)
  }),
)

it.live("loses only what needs them when Effect's unstable modules change", () =>
  Effect.gen(function* () {
    assert.deepStrictEqual(yield* succeeds(node, [program("changedEffect.js"), yield* appName]), ON_FAST_PATH)
  }),
)
