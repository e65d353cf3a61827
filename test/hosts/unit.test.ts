// The systemd unit of docs/deployment.md, with each of its settings made by hand.
import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { execFileSync, spawnSync } from "node:child_process"
import { chmodSync, chownSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import { canIsolate, spareUid, startActor } from "../faults/support.ts"
import { temporaryFolder, uniqueName } from "../support/resources.ts"
import { hasTool } from "../support/tools.ts"
import { callsIn, program, root } from "./support.ts"

const unit = /```ini\n(.*?)```/s.exec(readFileSync(join(root, "docs/deployment.md"), "utf8"))![1]!

const allowedCalls = () => {
  const allowed = new Set<string>()
  for (const [, denies, sets] of unit.matchAll(/^SystemCallFilter=(~?)(.*)$/gm)) {
    for (const call of sets!.split(" ").flatMap(callsIn)) allowed[denies ? "delete" : "add"](call)
  }
  return [...allowed]
}

const buildFilter = (folder: string) => {
  const rules = allowedCalls().map((call) => `#ifdef SYS_${call}\nALLOW(SYS_${call})\n#endif\n`)
  writeFileSync(join(folder, "allowed.inc"), rules.join(""))
  execFileSync("c++", ["-std=c++17", `-I${folder}`, program("seccomp.cc"), "-o", join(folder, "seccomp")])
  return join(folder, "seccomp")
}

it.live.runIf(canIsolate() && hasTool("systemd-analyze", "systemd") && hasTool("setpriv", "util-linux"))(
  "the documented unit serves another user's client on the fast path, and mends and removes its files",
  () =>
    Effect.gen(function* () {
      const [tools, runDirectory] = [yield* temporaryFolder, yield* temporaryFolder]
      const uid = spareUid()
      chownSync(runDirectory, uid, uid)
      for (const folder of [tools, runDirectory]) chmodSync(folder, 0o755)
      const filter = buildFilter(tools)
      expect(spawnSync(filter, ["taskset", "1", "true"]).signal).toBe("SIGSYS")

      const mounts = [
        `mount --bind ${runDirectory} ${runDirectory}`,
        "mount -o remount,bind,ro /",
        "mount -t proc -o hidepid=invisible proc /proc",
      ]
      // It may read this clone wherever that is.
      const reader = ["--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]
      const isolate = ["unshare", "--mount", "--net", "--ipc", "sh", "-c", `${mounts.join(" && ")} && exec "$@"`, "sh"]
      const become = ["setpriv", `--reuid=${uid}`, `--regid=${uid}`, "--clear-groups", ...reader]
      const server = yield* startActor([...isolate, ...become, filter])
      const clients = [{ name: "viewer", uid: uid + 1 }]
      const app = { name: uniqueName(), uid, clients, runDirectory, permissions: "group" } as const
      yield* server.call("serve", app)
      for (const file of readdirSync(runDirectory)) rmSync(join(runDirectory, file))

      const client = yield* startActor()
      yield* client.call("become", uid + 1, uid)
      expect((yield* client.call("connect", app, { as: "viewer", waitForServer: true })).fastPath).toBe(true)
      expect(yield* client.call("echo", 5_000_000)).toBe(5_000_000)
      yield* server.call("close")
      expect(readdirSync(runDirectory)).toEqual([])
    }),
)
