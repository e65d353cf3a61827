// Writes the JavaScript of every package, beside the declarations that tsc writes. Does nothing where it is up to date.
//
// Node spends longer finding a small file than running it. So all that a package's index loads goes into one file, and
// each public module is a list of exports from it. What is reached only by `import()` stays out of that file.
import { createHash } from "node:crypto"
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs"
import { dirname, join, relative } from "node:path"
import { fileURLToPath } from "node:url"

const root = join(import.meta.dirname, "..")
const JOINED = "internal/joined"
const STAMP = ".bundled"
/** An entry that needs one of these stays out of the joined file, so that it is loaded only when it is used. */
const OPTIONAL = /^(effect\/(rpc|socket)|capnp-ts|#session\/rpc)/

/** @type {(folder: string) => string[]} */
const filesIn = (folder) =>
  existsSync(folder)
    ? readdirSync(folder, { recursive: true, withFileTypes: true })
        .filter((entry) => entry.isFile())
        .map((entry) => join(entry.parentPath, entry.name))
        .sort()
    : []

/** The modules that importing one of these loads at once. */
const loadedBy = (/** @type {string[]} */ files, /** @type {import("rolldown").PluginContext} */ graph) => {
  const loaded = new Set(files)
  for (const file of loaded) for (const id of graph.getModuleInfo(file)?.importedIds ?? []) loaded.add(id)
  return loaded
}

/** @type {(input: import("rolldown").InputOptions, output: import("rolldown").OutputOptions) => Promise<import("rolldown").RolldownOutput["output"]>} */
const generate = async (input, output) => {
  const { rolldown } = await import("rolldown")
  const build = await rolldown({
    platform: "neutral",
    tsconfig: join(root, "tsconfig.base.json"),
    external: /^[^./]/,
    preserveEntrySignatures: "strict",
    experimental: { attachDebugInfo: "none" },
    checks: { pluginTimings: false },
    ...input,
  })
  const options = { sourcemap: true, sourcemapExcludeSources: true, comments: false, keepNames: true, ...output }
  return (await build.generate(options).finally(() => build.close())).output
}

/**
 * Spares Node work as it loads the package. Importing one of Node's modules runs all of its lazy getters, which load
 * many others, and a `#name` takes several look-ups in package.json files. No line moves, so the source map still holds.
 *
 * @type {(dir: string) => import("rolldown").Plugin}
 */
const quickImports = (dir) => ({
  name: "quick-imports",
  renderChunk: (code, { fileName }) => ({
    code: code
      .replace(
        /^import (?:\* as )?(\S+|\{.*\}) from ("node:.*");$/gm,
        (_, names, id) => `const ${names.replaceAll(" as ", ": ")} = process.getBuiltinModule(${id});`,
      )
      .replace(
        /^((?:import|export) .*)"(#.*)";$/gm,
        (_, start, alias) =>
          `${start}"${relative(dirname(join(dir, fileName)), fileURLToPath(import.meta.resolve(alias)))}";`,
      ),
    map: null,
  }),
})

/** @type {(source: string, files: string[]) => Record<string, string>} */
const entriesOf = (source, files) =>
  Object.fromEntries(files.map((file) => [relative(source, file).slice(0, -3), file]))

/** @type {(folder: string, modules: string[]) => ReturnType<typeof generate>} */
const buildLibrary = async (folder, modules) => {
  const source = join(folder, "src")
  const dir = join(folder, "dist")
  const index = join(source, "index.ts")
  const aliased = filesIn(join(source, "internal/entries"))
  const entries = [...modules.filter((file) => file !== index && dirname(file) === source), ...aliased]

  // The index is left as it is written, so that `Session` is the very module that `effect-ipc/session/Session` names.
  const listed = [join(source, "internal/index.ts")]
  /** @type {import("rolldown").Plugin} */
  const keepImports = {
    name: "keep-imports",
    resolveId: (id, importer) => {
      if (importer === undefined) return null
      listed.push(join(source, id))
      return { id: id.replace(/\.ts$/, ".js"), external: true }
    },
  }
  const indexOutput = await generate({ input: index, plugins: [keepImports] }, { dir })

  let joined = new Set()
  /** @type {string[]} */
  let alone = []
  /** @type {import("rolldown").Plugin} */
  const findJoined = {
    name: "find-joined",
    buildEnd() {
      const loads = aliased.map((file) => [...loadedBy([file], this)])
      alone = loads.filter((ids) => ids.every((id) => id.startsWith(source))).flat()
      joined = loadedBy([...listed, ...loads.filter((ids) => !ids.some((id) => OPTIONAL.test(id))).flat()], this)
    },
    renderChunk(code, chunk) {
      if (chunk.name !== JOINED || !/import\.meta\.(dirname|filename)|URL\(.*import\.meta\.url/.test(code)) return
      this.error(`A module in ${source} finds a file by its own path, but is moved. Use a "#name".`)
    },
  }
  const output = await generate(
    {
      input: entriesOf(source, [...new Set([...entries, ...listed.filter(existsSync)])]),
      plugins: [findJoined, quickImports(dir)],
    },
    {
      dir,
      chunkFileNames: ({ name }) => (name === JOINED ? "[name].js" : "internal/chunks/[name].js"),
      codeSplitting: {
        groups: [
          // An entry that imports nothing from outside can be loaded without the rest of its package.
          { name: "alone", test: (id) => alone.includes(id) },
          { name: JOINED, test: (id) => joined.has(id) },
        ],
      },
      minifyInternalExports: false,
    },
  )
  return [...indexOutput, ...output]
}

/** A package with no index holds programs, whose files stay where they are. @type {typeof buildLibrary} */
const buildPrograms = (folder, modules) =>
  generate({ input: entriesOf(join(folder, "src"), modules) }, { dir: join(folder, "dist"), preserveModules: true })

/** Renamed into place, as a test may be loading it. @type {(path: string, content: string | Uint8Array) => void} */
const write = (path, content) => {
  mkdirSync(dirname(path), { recursive: true })
  writeFileSync(`${path}.${process.pid}`, content, { mode: String(content).startsWith("#!") ? 0o755 : 0o644 })
  renameSync(`${path}.${process.pid}`, path)
}

/** @param {string} folder */
const buildPackage = async (folder) => {
  const dist = join(folder, "dist")
  const modules = filesIn(join(folder, "src")).filter((file) => /(?<!\.d)\.ts$/.test(file))
  const inputs = [fileURLToPath(import.meta.url), join(root, "package.json"), join(folder, "package.json"), ...modules]
  const stamp = inputs
    .reduce((hash, file) => hash.update(relative(root, file)).update(readFileSync(file)), createHash("sha256"))
    .digest("hex")
  const stampFile = join(folder, STAMP)
  if (existsSync(dist) && existsSync(stampFile)) {
    const [built, ...outputs] = readFileSync(stampFile, "utf8").split("\n")
    if (built === stamp && outputs.every((name) => existsSync(join(dist, name)))) return
  }

  const build = existsSync(join(folder, "src/index.ts")) ? buildLibrary : buildPrograms
  const outputs = await build(folder, modules)
  for (const file of outputs) write(join(dist, file.fileName), file.type === "chunk" ? file.code : file.source)
  const names = outputs.map(({ fileName }) => fileName)
  for (const file of filesIn(dist)) {
    const name = relative(dist, file)
    // tsc leaves the declarations of a source file that has gone.
    const isDeclared = modules.includes(join(folder, "src", name.replace(/\.d\.ts(\.map)?$/, ".ts")))
    if (/\.(js|ts|map)$/.test(name) && !names.includes(name) && !isDeclared) rmSync(file, { force: true })
  }
  write(stampFile, [stamp, ...names].join("\n"))
}

const folders = readdirSync(join(root, "packages")).map((name) => join(root, "packages", name))
await Promise.all(folders.filter((folder) => existsSync(join(folder, "package.json"))).map(buildPackage))
