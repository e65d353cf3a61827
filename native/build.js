// Compiles the addon with the C++ compiler alone: no Python, no make, and no download of headers.
import { execFile, spawnSync } from "node:child_process"
import { createHash } from "node:crypto"
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, writeFileSync } from "node:fs"
import { createRequire } from "node:module"
import { availableParallelism } from "node:os"
import { dirname, join } from "node:path"
import { promisify } from "node:util"
import { addonPath, buildFolder, sanitize } from "./location.js"

const sourceFolder = join(import.meta.dirname, "src")
const [compiler, ...compilerArgs] = (process.env.CXX || "c++").split(" ")
const flags = [
  ..."-std=c++17 -O2 -fPIC -pthread -fno-exceptions -fvisibility=hidden -Wall -Wextra".split(" "),
  ..."-DNAPI_VERSION=8 -DNAPI_DISABLE_CPP_EXCEPTIONS -DNODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS".split(" "),
  ...(sanitize ? ["-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"] : []),
]

/** @type {(names: string[]) => string} */
const digest = (names) =>
  names
    .reduce((hash, name) => hash.update(readFileSync(join(sourceFolder, name))), createHash("sha256"))
    .update(flags.join(" "))
    .digest("hex")

/** @type {(output: string, stamp: string) => boolean} */
const isCurrent = (output, stamp) =>
  existsSync(output) && existsSync(`${output}.stamp`) && readFileSync(`${output}.stamp`, "utf8") === stamp

/** @type {(args: string[], output: string, stamp: string) => Promise<void>} */
const compile = async (args, output, stamp) => {
  // Renamed into place, so that a running process never sees half an addon.
  const draft = `${output}.${process.pid}`
  const { stderr } = await promisify(execFile)(compiler, [...compilerArgs, ...flags, ...args, "-o", draft])
  process.stderr.write(stderr)
  renameSync(draft, output)
  writeFileSync(`${output}.stamp`, stamp)
}

/** @returns {string[]} */
const includeFlags = () => {
  const executables = [process.execPath, process.env.npm_node_execpath ?? process.execPath]
  const prefixes = [process.env.npm_config_nodedir ?? "", ...executables.map((path) => join(path, "../..")), "/usr"]
  const headers = prefixes
    .map((prefix) => join(prefix, "include/node"))
    .find((folder) => existsSync(join(folder, "node_api.h")))
  if (headers === undefined) {
    throw new Error("Node's headers were not found. Set npm_config_nodedir to the folder that holds include/node.")
  }
  return ["-isystem", headers, "-isystem", dirname(createRequire(import.meta.url).resolve("node-addon-api"))]
}

/** A prebuilt addon may come from a machine with a newer C library. */
const loads = () => sanitize || spawnSync(process.execPath, ["-e", "require(process.argv[1])", addonPath]).status === 0

const build = async () => {
  const files = readdirSync(sourceFolder).sort()
  if (isCurrent(addonPath, digest(files)) && loads()) return
  const includes = includeFlags()
  const headers = files.filter((name) => name.endsWith(".h"))
  const pending = files.filter((name) => name.endsWith(".cc"))
  /** @type {(name: string) => string} */
  const objectOf = (name) => join(buildFolder, "objects", `${name}.o`)
  const objects = pending.map(objectOf)
  mkdirSync(join(buildFolder, "objects"), { recursive: true })
  const work = async () => {
    for (let name; (name = pending.shift()) !== undefined;) {
      const stamp = digest([name, ...headers])
      if (isCurrent(objectOf(name), stamp)) continue
      await compile([...includes, "-c", join(sourceFolder, name)], objectOf(name), stamp)
    }
  }
  await Promise.all(Array.from({ length: availableParallelism() }, work))
  // Never unloaded: finalizers and threads can outlive the worker that loaded it.
  await compile(["-shared", "-Wl,-z,nodelete", ...objects, "-ldl", "-lrt"], addonPath, digest(files))
}

// Elsewhere the install succeeds, and importing the library says why it cannot run.
if (process.platform === "linux") {
  await build().catch((error) => {
    const noCompiler = error.code === "ENOENT" && error.path === compiler
    console.error(noCompiler ? `effect-ipc needs a C++ compiler, and "${compiler}" was not found.` : error.message)
    process.exitCode = 1
  })
}
