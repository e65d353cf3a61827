import { Effect } from "effect"
import { execFileSync } from "node:child_process"
import { createHash } from "node:crypto"
import * as fs from "node:fs"
import { join } from "node:path"
import { describe, expect, it } from "vitest"
import { userNode } from "../../../test/support/child.ts"
import { launch } from "../../../test/support/launch.ts"
import { until } from "../../../test/support/polling.ts"
import { seeded } from "../../../test/support/random.ts"
import { budgetFor, loadFile } from "../src/demo/cache.ts"
import { slices } from "../src/demo/protocol.ts"
import { openSource } from "../src/demo/source.ts"
import { bin, cli, lastJson, longTimeout, root, scratchFolder } from "./support.ts"

const folder = scratchFolder()
const random = seeded(2)
const MiB = 2 ** 20

const summary = (bytes: Uint8Array) => ({
  bytes: bytes.length,
  sha256: createHash("sha256").update(bytes).digest("hex"),
})

const fileWith = (name: string, bytes: Uint8Array | string) => {
  fs.writeFileSync(join(folder, name), bytes)
  return join(folder, name)
}

const sparseFile = (name: string, size: number) => {
  fs.truncateSync(fileWith(name, ""), size)
  return join(folder, name)
}

const fifo = (name: string) => {
  execFileSync("mkfifo", [join(folder, name)])
  return join(folder, name)
}

const read = (path: string) => {
  try {
    return fs.readFileSync(path, "utf8")
  } catch {
    return ""
  }
}

it("cuts parts into slices that hold exactly the first bytes", () => {
  for (let round = 0; round < 200; round++) {
    const parts = Array.from({ length: random.int(0, 5) }, () => random.bytes(random.int(0, 40)))
    const whole = Buffer.concat(parts)
    const [size, step] = [random.int(0, whole.length), random.int(1, 50)]
    const cut = [...slices(parts, size, step)]
    expect(Buffer.concat(cut)).toEqual(whole.subarray(0, size))
    expect(cut.filter(({ length }) => length === 0 || length > step)).toEqual([])
  }
})

it.each([10, 300_000])("loads a file that changes to %i bytes after it was opened", (size) =>
  Effect.gen(function* () {
    const path = fileWith("changing", random.bytes(100_000))
    const source = yield* openSource(path)
    const changed = Buffer.from(random.bytes(size))
    fs.writeFileSync(path, changed)
    const cached = yield* loadFile(source, budgetFor(path, source, undefined), () => Effect.void)
    expect(Buffer.concat([...slices(cached.parts, cached.size, MiB)]).equals(changed)).toBe(true)
    expect(cached.sha256).toBe(summary(changed).sha256)
  }).pipe(Effect.scoped, Effect.runPromise),
)

// Concurrent, which also shows that several demos can run at once.
describe.concurrent("demo", longTimeout, () => {
  it("carries the running Node binary by default, and prints a table", async () => {
    const { status, stdout } = await cli(["demo"])
    expect(stdout).toContain(`SHA-256  ${summary(fs.readFileSync(userNode)).sha256}\n`)
    expect(stdout).toMatch(/^Shared memory( +[\d.]+ [µm]?s| +-){2} +[\d,]+ +[\d.]+ [µm]?s$/m)
    expect(stdout).toMatch(/^Unix socket( +[\d.]+ [µm]?s| +-){2} +[\d,]+ +[\d.]+ [µm]?s$/m)
    expect(status).toBe(0)
  })

  it("carries an empty file", async () => {
    const report = lastJson(await cli(["demo", fileWith("empty", ""), "--json"]))
    expect(report).toMatchObject(summary(new Uint8Array()))
    expect(report.readerPid).not.toBe(report.serverPid)
  })

  it("carries a file of several parts", async () => {
    const path = sparseFile("large", 256 * MiB - 5)
    fs.appendFileSync(path, random.bytes(1000))
    const sha256 = (await launch("sha256sum", [path]).done).stdout.slice(0, 64)
    expect(lastJson(await cli(["demo", "--json", path]))).toMatchObject({ bytes: 256 * MiB + 995, sha256 })
  })

  it("reads to the end of a file that claims to be empty", async () => {
    const report = lastJson(await cli(["demo", "--json", "/proc/version"]))
    expect(report).toMatchObject(summary(fs.readFileSync("/proc/version")))
  })

  it("reads standard input", async () => {
    const input = random.bytes(200_001)
    expect(lastJson(await cli(["demo", "--json", "/dev/stdin"], { input }))).toMatchObject(summary(input))
  })

  it("waits for the writer of a FIFO, and shows progress on standard error", async () => {
    const path = fifo("slow")
    const { done, output } = launch(userNode, [bin, "demo", "--json", path])
    const writer = await fs.promises.open(path, "w")
    let written = ""
    while (!/^Loading: \d+ B$/m.test(output.stderr)) {
      await writer.write("x")
      written += "x"
      await new Promise((resolve) => setTimeout(resolve, 100))
    }
    await writer.close()
    expect(JSON.parse((await done).stdout)).toMatchObject(summary(Buffer.from(written)))
  })

  it("takes any name, and prints it as text", async () => {
    const name = Buffer.from("-a b\n\x1b[31m\xff$(x)", "latin1")
    fs.writeFileSync(Buffer.concat([Buffer.from(`${folder}/`), name]), "abc")
    const script = String.raw`exec "$0" "$1" demo -- "$(printf -- '-a b\n\033[31m\377$(x)')"`
    const { stdout } = await launch("sh", ["-c", script, userNode, bin], { cwd: folder }).done
    expect(stdout).toContain("-a b\\u000a\\u001b[31m\ufffd$(x)\n")
    expect(stdout).toContain(summary(Buffer.from("abc")).sha256)
  })

  it.each([
    ["a missing file", () => ["no\nsuch"], /cannot read "no\\nsuch": no such file or directory/],
    ["a directory", () => [folder], /it is a directory/],
    ["a file that nobody can read", () => ["/proc/self/mem"], /cannot read "\/proc\/self\/mem": i\/o error/],
    ["more than memory", () => [sparseFile("huge", 2 ** 43)], /has 8.00 TiB, which is more than the .* of memory/],
    ["a file without end", () => ["/dev/zero", "--max-bytes=1048576"], /more than the 1.00 MiB that --max-bytes/],
  ])("refuses %s in one line", async (_, args, reason) => {
    const { status, stdout, stderr } = await cli(["demo", "--json", ...args()])
    expect([status, stdout]).toEqual([1, ""])
    expect(stderr).toMatch(/^effect-ipc: .*\n$/)
    expect(stderr).toMatch(reason)
  })

  it("runs as `npm start` from a subfolder", async () => {
    const args = ["start", "--json", "--", "../../LICENSE"]
    const result = await launch("npm", args, { cwd: join(root, "packages/core") }).done
    expect(lastJson(result)).toMatchObject(summary(fs.readFileSync(join(root, "LICENSE"))))
    expect(result.stdout).not.toMatch(/turbo|tsc/)
  })
})

describe.concurrent("a demo that is stopped leaves nothing behind", longTimeout, () => {
  const stop = async (moment: "loading" | "serving", victim: "group" | "server" | "reader", signal: NodeJS.Signals) => {
    const path = fifo(`${moment}-${victim}-${signal}`)
    const { child, done, output } = launch(userNode, [bin, "demo", path], { detached: true })
    const server = child.pid!
    const whileRunning = async <A>(find: () => A) => {
      let found: A | undefined
      const isFound = () => {
        expect(child.exitCode ?? child.signalCode, output.stdout + output.stderr).toBeNull()
        found = find()
        return found
      }
      await Effect.runPromise(until(isFound))
      return found!
    }
    const reader = await whileRunning(() => Number(read(`/proc/${server}/task/${server}/children`)))
    const app = await whileRunning(() => /\0(demo[0-9a-f]{16})\0/.exec(read(`/proc/${reader}/cmdline`))?.[1])
    const pidFile = `/dev/shm/effect-ipc-${process.geteuid!()}/${app}.libipc-cns.pid`
    if (moment === "serving") {
      // Held still, so that the demo cannot finish while we are not looking.
      process.kill(reader, "SIGSTOP")
      await fs.promises.writeFile(path, Buffer.alloc(MiB))
      await whileRunning(() => fs.existsSync(pidFile))
      process.kill(reader, "SIGCONT")
    }
    process.kill({ group: -server, server, reader }[victim], signal)

    // The reader shares standard error, so this waits for it too.
    const result = await done
    await Effect.runPromise(until(() => read(`/proc/${reader}/cmdline`) === ""))
    expect(fs.existsSync(pidFile)).toBe(false)
    expect(fs.readdirSync("/dev/shm").filter((entry) => entry.includes(app))).toEqual([])
    expect(read("/proc/net/unix")).not.toContain(app)
    return { ...result, stderr: result.stderr.replace(/^(Loading|Hashing|Copying).*\n/gm, "") }
  }

  it.each(["loading", "serving"] as const)("after Ctrl-C while %s", async (moment) => {
    expect(await stop(moment, "group", "SIGINT")).toEqual({ status: 130, stdout: "", stderr: "" })
  })

  it.each(["loading", "serving"] as const)("after its reader is killed while %s", async (moment) => {
    const stderr = "effect-ipc: the second process was killed by SIGKILL\n"
    expect(await stop(moment, "reader", "SIGKILL")).toEqual({ status: 1, stdout: "", stderr })
  })

  it("after its server is killed", async () => {
    expect(await stop("serving", "server", "SIGKILL")).toEqual({ status: "SIGKILL", stdout: "", stderr: "" })
  })
})
