// Installs and builds whatever is missing or out of date. Prints to stderr alone, and little unless a step fails.
// With --command it builds only what the effect-ipc command needs, and writes nothing if that is up to date.
import { execFile } from "node:child_process"
import { createHash } from "node:crypto"
import { once } from "node:events"
import { existsSync, readdirSync, readFileSync, writeFileSync } from "node:fs"
import { createServer } from "node:net"
import { join } from "node:path"
import { setTimeout } from "node:timers/promises"
import { promisify } from "node:util"

const root = join(import.meta.dirname, "..")

/** @type {(data: string | Uint8Array) => string} */
const sha256 = (data) => createHash("sha256").update(data).digest("hex")

/** @type {(command: string, ...args: string[]) => Promise<unknown>} */
const run = (command, ...args) =>
  promisify(execFile)(command, args, { cwd: root, maxBuffer: 1 << 28 }).catch((error) => {
    console.error(error.stdout + error.stderr || error.message)
    process.exit(1)
  })

/** One run at a time in a clone. The lock is an abstract socket, so it goes with this process. */
const takeTurn = async () => {
  const lock = createServer().unref()
  for (;;) {
    const error = await once(lock.listen(`\0effect-ipc-setup-${sha256(root)}`), "listening").catch((error) => error)
    if (error.code !== "EADDRINUSE") return
    await setTimeout(100)
  }
}

const install = async () => {
  const lock = sha256(readFileSync(join(root, "package-lock.json")))
  const stamp = join(root, "node_modules/.installed-lock")
  if (existsSync(stamp) && readFileSync(stamp, "utf8") === lock) return
  console.error("Installing dependencies...")
  await run("npm", "ci", "--ignore-scripts", "--include=dev", "--include=optional")
  writeFileSync(stamp, lock)
}

await takeTurn()
await install()
// tsc trusts its own notes, and would not see that an output folder has been deleted.
const packages = readdirSync(join(root, "packages"))
  .map((name) => join(root, "packages", name))
  .filter((folder) => existsSync(join(folder, "package.json")))
const isBuilt = packages.every((folder) => existsSync(join(folder, "dist")))
if (!isBuilt || !existsSync(join(root, "native/build"))) console.error("Building...")
if (process.argv.includes("--command")) {
  const tsc = join(root, "node_modules/.bin/tsc")
  await Promise.all([run(process.execPath, "native/build.js"), run(tsc, "-b", ...packages, ...(isBuilt ? [] : ["-f"]))])
  await run(process.execPath, "tools/bundle.js")
} else {
  await run("npm", "run", "build")
}
