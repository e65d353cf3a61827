// Installs and builds whatever is missing or out of date. Prints to stderr alone, and little unless a step fails.
import { spawnSync } from "node:child_process"
import { createHash } from "node:crypto"
import { existsSync, readFileSync, writeFileSync } from "node:fs"
import { join } from "node:path"

const root = join(import.meta.dirname, "..")

/** @param {string[]} args */
const npm = (args) => {
  const result = spawnSync("npm", args, { cwd: root, encoding: "utf8", maxBuffer: 1 << 28 })
  if (result.status === 0) return
  console.error(result.error?.message ?? result.stdout + result.stderr)
  process.exit(result.status ?? 1)
}

const lock = createHash("sha256")
  .update(readFileSync(join(root, "package-lock.json")))
  .digest("hex")
const stamp = join(root, "node_modules/.installed-lock")
if (!existsSync(stamp) || readFileSync(stamp, "utf8") !== lock) {
  console.error("Installing dependencies...")
  npm(["ci", "--ignore-scripts", "--include=dev", "--include=optional"])
  writeFileSync(stamp, lock)
}
if (!existsSync(join(root, "native/build"))) console.error("Building...")
npm(["run", "build"])
