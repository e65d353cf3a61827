// Compiles the addon with the C++ compiler alone: no Python, no make, and no download of headers.
// With --optional a failure is only reported, since the package works without its addon.
import { execFile, spawnSync } from "node:child_process"
import { createHash } from "node:crypto"
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs"
import { createRequire } from "node:module"
import { availableParallelism, hostname } from "node:os"
import { dirname, join } from "node:path"
import { promisify } from "node:util"
import { addonPath, buildFolder, sanitize } from "./location.js"

const sourceFolder = join(import.meta.dirname, "src")
const objectFolder = join(buildFolder, "objects")
const [compiler, ...compilerArgs] = (process.env.CXX || "c++").split(" ")
const flags = [
  ..."-std=c++17 -O2 -fPIC -pthread -fno-exceptions -fvisibility=hidden -Wall -Wextra".split(" "),
  ..."-DNAPI_VERSION=8 -DNAPI_DISABLE_CPP_EXCEPTIONS -DNODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS".split(" "),
  ...(sanitize ? ["-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"] : []),
]
/** The one file that includes V8's headers, which need a newer compiler than the rest. */
const USES_V8 = "uncounted.cc"

/** @type {(names: string[], ...more: unknown[]) => string} */
const digest = (names, ...more) =>
  names
    .reduce((hash, name) => hash.update(readFileSync(join(sourceFolder, name))), createHash("sha256"))
    .update(JSON.stringify([flags, more]))
    .digest("hex")

/** @type {(output: string, stamp: string) => boolean} */
const isCurrent = (output, stamp) =>
  existsSync(output) && existsSync(`${output}.stamp`) && readFileSync(`${output}.stamp`, "utf8") === stamp

/** @type {(args: string[], output: string, stamp: string) => Promise<void>} */
const compile = async (args, output, stamp) => {
  // Renamed into place, so that a running process never sees half an addon, and pnpm's linked store is not written to.
  const draft = `${output}.${process.pid}`
  const { stderr } = await promisify(execFile)(compiler, [...compilerArgs, ...flags, ...args, "-o", draft])
  process.stderr.write(stderr)
  renameSync(draft, output)
  writeFileSync(draft, stamp)
  renameSync(draft, `${output}.stamp`)
}

/** @type {typeof compile} */
const compileWithV8 = (args, output, stamp) =>
  compile([...args, "-std=c++20"], output, stamp).catch(async () => {
    await compile([...args, "-DIPC_WITHOUT_V8"], output, stamp)
    console.error(`effect-ipc: "${compiler}" cannot compile V8's headers, so large views will be slower.`)
  })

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
const loads = () =>
  sanitize ||
  spawnSync(process.execPath, ["-e", `require(${JSON.stringify(addonPath)})`], {
    env: { ...process.env, NODE_OPTIONS: "" },
  }).status === 0

/** A folder may have been copied here with its objects, which are good only where they were made. */
const thisMachine = () => {
  const { header } = /** @type {{ header?: { glibcVersionRuntime?: string } }} */ (process.report?.getReport() ?? {})
  return [hostname(), process.arch, header?.glibcVersionRuntime, compiler, compilerArgs]
}

/** @param {string[]} files */
const compileAndLink = async (files) => {
  const includes = includeFlags()
  const machine = thisMachine()
  const headers = files.filter((name) => name.endsWith(".h"))
  const pending = files.filter((name) => name.endsWith(".cc"))
  /** @type {(name: string) => string} */
  const objectOf = (name) => join(objectFolder, `${name}.o`)
  const objects = pending.map(objectOf)
  mkdirSync(objectFolder, { recursive: true })
  const work = async () => {
    for (let name; (name = pending.shift()) !== undefined;) {
      const stamp = digest([name, ...headers], machine)
      if (isCurrent(objectOf(name), stamp)) continue
      const args = [...includes, "-c", join(sourceFolder, name)]
      await (name === USES_V8 ? compileWithV8 : compile)(args, objectOf(name), stamp)
    }
  }
  await Promise.all(Array.from({ length: availableParallelism() }, work))
  // Never unloaded: finalizers and threads can outlive the worker that loaded it.
  await compile(["-shared", "-Wl,-z,nodelete", ...objects, "-ldl", "-lrt"], addonPath, digest(files))
}

/** @type {(...paths: string[]) => void} */
const remove = (...paths) => paths.forEach((path) => rmSync(path, { recursive: true, force: true }))

const build = async () => {
  const files = readdirSync(sourceFolder).sort()
  const fits = existsSync(addonPath) && loads()
  if (fits && isCurrent(addonPath, digest(files))) return
  // Only an addon that loads speaks for the objects beside it.
  if (!fits) remove(objectFolder)
  try {
    await compileAndLink(files)
  } catch (error) {
    const noCompiler = error.code === "ENOENT" && error.path === compiler
    throw noCompiler ? new Error(`it needs a C++ compiler, and "${compiler}" was not found.`) : error
  }
  if (loads()) return
  remove(objectFolder, addonPath, `${addonPath}.stamp`)
  throw new Error(`what "${compiler}" made does not load in ${process.execPath}. Set CXX to this machine's compiler.`)
}

// The addon is for Linux alone.
if (process.platform === "linux") {
  await build().catch((error) => {
    console.error(`effect-ipc's addon was not built: ${error.message}`)
    if (!process.argv.includes("--optional")) process.exitCode = 1
  })
}
