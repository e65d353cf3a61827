import { assert, describe, it } from "@effect/vitest"
import { Effect } from "effect"
import { spawnSync } from "node:child_process"
import { readdirSync, readFileSync, readlinkSync, statSync } from "node:fs"
import { fileURLToPath } from "node:url"
import { start, startScript } from "../../../test/support/child.ts"
import { available, isRoot } from "../../../test/support/tools.ts"
import { BipcMq, type MessageQueue, MqStream } from "../src/index.ts"
import { kinds, providers, queueChild, queueName, sharedObjectsWith, twoHandles } from "./support/queues.ts"

const canIsolate = available(spawnSync("unshare", ["-rim", "true"]).status === 0, "user, IPC and mount namespaces")

/** Runs a job with queues, limits and a 1 MiB /dev/shm of its own. `prefix` is shell that ends in a command to run it. */
const isolated = (prefix: string, ...args: Array<string>) => {
  const script = `mount -t tmpfs -o size=1m tmpfs /dev/shm && ${prefix} "$@"`
  const node = [process.execPath, "--conditions=effect-ipc-source", fileURLToPath(queueChild)]
  return Effect.flatMap(start("unshare", ["-rim", "sh", "-c", script, "sh", ...node, ...args]), (child) => child.rest)
}
const creating = (prefix: string, kind: MessageQueue.Kind, shapes: Array<MessageQueue.CreateOptions>) =>
  isolated(prefix, "create", kind, "q", JSON.stringify(shapes))

describe.skipIf(!canIsolate)("a queue past a limit", () => {
  it.live("names msg_max, msgsize_max or RLIMIT_MSGQUEUE with its value and the request, and is not left", () =>
    Effect.gen(function* () {
      const shapes = [{ depth: 11 }, { messageSize: 8193 }, { depth: 2 }, { depth: 10 }]
      const [depth, size, fits, bytes, left] = yield* creating("prlimit --msgqueue=50000", "posix", shapes)
      assert.include(depth, "depth is 11, and fs.mqueue.msg_max is 10")
      assert.include(size, "messageSize is 8193, and fs.mqueue.msgsize_max is 8192")
      assert.match(bytes, /10 messages of 8192 bytes need about 8\d{4} bytes, and RLIMIT_MSGQUEUE allows 50000/)
      assert.deepStrictEqual([fits, left], ["ok", ["q2"]])
    }),
  )

  it.live("names queues_max", () =>
    Effect.gen(function* () {
      const lines = yield* creating("exec", "posix", Array(257).fill({ depth: 1, messageSize: 1 }))
      assert.include(lines[256], "fs.mqueue.queues_max, which is 256")
      assert.lengthOf(lines[257], 256)
    }),
  )

  it.live("says that /dev/shm is full, at once or in steps, and earlier queues still work", () =>
    Effect.gen(function* () {
      const shapes = [{ depth: 256 }, { depth: 60 }, { depth: 60 }, { depth: 60 }]
      const [atOnce, first, second, third, left] = yield* creating("exec", "bipc", shapes)
      assert.match(atOnce, /ENOSPC.*it needs 2103504 bytes, and \/dev\/shm has 1048576 free; enlarge it/)
      assert.include(third, "it needs 493168 bytes")
      assert.deepStrictEqual([first, second, left], ["ok", "ok", ["q1", "q2"]])
    }),
  )
})

describe.skipIf(!canIsolate)("listing POSIX queues with no privilege", () => {
  const unprivileged = "setpriv --bounding-set=-all"
  const hasMount = readFileSync("/proc/self/mounts", "utf8").includes(" mqueue ")

  // A namespace cannot shed a mount that it inherits.
  it.live.skipIf(hasMount)("says that it needs a mount, while the sweep gets by on sentinels", () =>
    Effect.gen(function* () {
      const [listing, afterSweep] = yield* isolated(unprivileged, "sweep", "posix", "q")
      assert.include(listing, "/dev/mqueue is not mounted")
      assert.include(afterSweep, "ENOENT")
    }),
  )

  it.live("reads the mount, wherever it is", () =>
    Effect.gen(function* () {
      const prefix = `mkdir "/dev/shm/a b" && mount -t mqueue none "/dev/shm/a b" && ${unprivileged}`
      assert.deepStrictEqual(yield* creating(prefix, "posix", [{ depth: 1 }]), ["ok", ["q0"]])
    }),
  )
})

it.live("lists bipc queues, and no other shared memory", () =>
  Effect.gen(function* () {
    const [queue] = yield* twoHandles("bipc")
    yield* MqStream.sender(queue)
    assert.lengthOf(sharedObjectsWith(queue.name), 2)
    assert.deepStrictEqual(
      (yield* BipcMq.list).filter((name) => name.includes(queue.name)),
      [queue.name],
    )
  }),
)

const modeOf = (name: string) => {
  const links = readdirSync("/proc/self/fd").map((fd) => `/proc/self/fd/${fd}`)
  const open = links.filter((link) => statSync(link, { throwIfNoEntry: false }) !== undefined)
  return statSync(open.find((link) => readlinkSync(link).endsWith(name))!).mode & 0o777
}

for (const kind of kinds) {
  describe(`permissions of a ${kind} queue`, () => {
    it.live("are as stated, whatever the umask", () =>
      Effect.gen(function* () {
        const previous = process.umask(0)
        yield* Effect.addFinalizer(() => Effect.sync(() => process.umask(previous)))
        const levels = [undefined, "none", "user", "group", "unrestricted", 0o640] as const
        for (const umask of [0o077, 0]) {
          process.umask(umask)
          const modes = yield* Effect.forEach(levels, (permissions) =>
            Effect.gen(function* () {
              const name = yield* queueName(kind)
              const queue = yield* providers[kind].create(name, { messageSize: 8, permissions })
              yield* MqStream.sender(queue)
              assert.strictEqual(modeOf(`Snd${name}`), 0o644)
              return modeOf(`/${name}`)
            }),
          )
          assert.deepStrictEqual(modes, [0o600, 0, 0o600, 0o660, 0o666, 0o640])
        }
      }),
    )

    it.live.skipIf(!isRoot())("keep another user from opening, removing or sweeping it", () =>
      Effect.gen(function* () {
        const [queue] = yield* twoHandles(kind)
        yield* MqStream.sender(queue)
        const objects = sharedObjectsWith(queue.name)
        const [open, remove, sweep] = yield* (yield* startScript(queueChild, ["stranger", kind, queue.name])).rest
        assert.include(open, "EACCES")
        assert.match(remove, /EACCES|EPERM/)
        assert.deepStrictEqual([sweep, sharedObjectsWith(queue.name)], ["ok", objects])
        yield* providers[kind].open(queue.name)
      }),
    )
  })
}
