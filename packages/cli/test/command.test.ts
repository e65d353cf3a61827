import { cpSync, readdirSync, readFileSync, symlinkSync } from "node:fs"
import { join } from "node:path"
import { describe, expect, it } from "vitest"
import { userNode } from "../../../test/support/child.ts"
import { launch } from "../../../test/support/launch.ts"
import { hasTool, isRoot } from "../../../test/support/tools.ts"
import { formatBytes, formatMillis } from "../src/output.ts"
import { bin, cli, lastJson, longTimeout, root, scratchFolder } from "./support.ts"

const folder = scratchFolder()

const checkIn = (result: { stdout: string; stderr: string }, name: string) =>
  lastJson(result).checks.find((check: { name: string }) => check.name === name)

it("formats sizes and times to three figures", () => {
  expect([0, 1023, 1024, 10_239, 2 ** 32].map(formatBytes)).toEqual([
    "0 B",
    "1023 B",
    "1.00 KiB",
    "10.0 KiB",
    "4.00 GiB",
  ])
  expect([0.0123, 1.234, 123.4, 1234].map(formatMillis)).toEqual(["12.3 µs", "1.23 ms", "123 ms", "1.23 s"])
})

describe.concurrent("the command", longTimeout, () => {
  it("prints the package's version", async () => {
    const { version } = JSON.parse(readFileSync(join(root, "package.json"), "utf8"))
    expect(await cli(["--version"])).toEqual({ status: 0, stdout: `effect-ipc v${version}\n`, stderr: "" })
  })

  it("has a section in docs/cli.md for every command in its help", async () => {
    const listed = (await cli(["--help"])).stdout.split("SUBCOMMANDS")[1]!.match(/(?<=^ {2})\w+/gm)
    expect(readFileSync(join(root, "docs/cli.md"), "utf8").match(/(?<=^## )[a-z]+$/gm)).toEqual(listed)
  })

  it("exits with 2 on a mistake in its arguments, and keeps standard output empty", async () => {
    const stderr = expect.stringMatching(/^effect-ipc: .*--jsno.*\nSee `effect-ipc ls --help`.\n$/)
    expect(await cli(["ls", "--jsno"])).toEqual({ status: 2, stdout: "", stderr })
  })

  it("fails if its result cannot be written", async () => {
    const result = await launch("sh", ["-c", 'exec "$0" "$1" --version >/dev/full', userNode, bin]).done
    expect(result).toMatchObject({
      status: 1,
      stderr: "effect-ipc: cannot write the result: no space left on device\n",
    })
  })

  it.each([
    ["", true],
    ["1", false],
  ])("with NO_COLOR=%s and FORCE_COLOR, colours: %s", async (NO_COLOR, coloured) => {
    const { stdout } = await cli(["doctor"], { env: { ...process.env, FORCE_COLOR: "1", TERM: "xterm", NO_COLOR } })
    expect([stdout.includes("addon"), stdout.includes("\x1b[")]).toEqual([true, coloured])
  })
})

describe.concurrent("doctor", longTimeout, () => {
  it("warns of low limits, each with its remedy", async () => {
    const script = 'ulimit -n 1000 -q 1000; exec "$0" "$1" doctor --json'
    const result = await launch("bash", ["-c", script, userNode, bin]).done
    expect(checkIn(result, "addon")).toMatchObject({ status: "ok", remedy: null })
    expect(checkIn(result, "descriptors")).toMatchObject({ status: "warning", found: "1,000 for each process" })
    expect(checkIn(result, "POSIX queues").remedy).toContain("ulimit -q")
    expect(result.status).toBe(0)
  })

  it.skipIf(!isRoot() || !hasTool("unshare", "util-linux"))("warns of a small /dev/shm", async () => {
    const script = 'mount -t tmpfs -o size=64m tmpfs /dev/shm && exec "$0" "$1" doctor --json'
    const result = await launch("unshare", ["--mount", "sh", "-c", script, userNode, bin]).done
    expect(checkIn(result, "/dev/shm")).toMatchObject({ status: "warning", found: "64.0 MiB free of 64.0 MiB" })
  })

  it("warns of a missing addon, names the command that builds it, and finds that sessions work", async () => {
    const scripts = readdirSync(join(root, "native")).filter((name) => name.endsWith(".js"))
    const builds = readdirSync(join(root, "packages")).map((name) => `packages/${name}/dist`)
    for (const path of ["package.json", ...scripts.map((name) => `native/${name}`), ...builds]) {
      cpSync(join(root, path), join(folder, path), { recursive: true })
    }
    symlinkSync(join(root, "node_modules"), join(folder, "node_modules"))
    const result = await launch(userNode, [join(folder, "packages/cli/dist/bin.js"), "doctor", "--json"]).done
    expect(checkIn(result, "addon")).toMatchObject({ status: "warning", remedy: expect.stringContaining("build.js") })
    expect(checkIn(result, "run directory")).toMatchObject({ status: "ok" })
    expect(result.status).toBe(0)
  })
})
