import { assert, it } from "@effect/vitest"
import { Effect } from "effect"
import { execFileSync, spawnSync } from "node:child_process"
import { globSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { basename, join } from "node:path"
import { parseAst } from "rolldown/parseAst"
import { copyOfPackage, root, succeeds } from "./support.ts"

const manifest = JSON.parse(readFileSync(join(root, "package.json"), "utf8"))
const sources = globSync("native/src/*.cc", { cwd: root }).length

/** Logs what it is asked to compile. It links by copying $LINKED, so that nothing is really compiled. */
const COMPILER = `#!/bin/sh
for output; do :; done
case " $* " in *" -c "*) echo >> "$LOG"; echo object > "$output";; *) cp "$LINKED" "$output";; esac
`

const unbuilt = Effect.map(copyOfPackage, (folder) => {
  const built = join(folder, "native/build")
  const [CXX, LOG] = [join(folder, "compiler"), join(folder, "log")]
  rmSync(built, { recursive: true })
  writeFileSync(CXX, COMPILER, { mode: 0o755 })
  const build = (env: object, nodeFlags: Array<string> = [], flags: Array<string> = []) => {
    writeFileSync(LOG, "")
    const { status, stderr } = spawnSync(process.execPath, [...nodeFlags, join(folder, "native/build.js"), ...flags], {
      env: { ...process.env, CXX, LOG, LINKED: globSync(join(root, "native/build/*.node"))[0], ...env },
      encoding: "utf8",
    })
    return { status, stderr, compiled: readFileSync(LOG).length }
  }
  const change = () => writeFileSync(join(folder, "native/src/shm.cc"), `// ${Math.random()}`)
  return { build, change, addons: () => globSync(join(built, "*.node")) }
})

it.live("the addon's build reuses objects only from this machine, and only beside an addon that loads", () =>
  Effect.gen(function* () {
    const { build, change, addons } = yield* unbuilt
    assert.include(build({}), { status: 0, compiled: sources })
    assert.include(build({}), { status: 0, compiled: 0 })
    change()
    assert.include(build({}), { status: 0, compiled: 1 })

    writeFileSync(addons()[0]!, "for another machine")
    assert.include(build({}), { status: 0, compiled: sources })

    change()
    const rename = `import os from "node:os"; import { syncBuiltinESMExports as sync } from "node:module"
      os.hostname = () => "elsewhere"; sync()`
    const elsewhere = ["--import", `data:text/javascript,${encodeURIComponent(rename)}`]
    assert.include(build({}, elsewhere), { status: 0, compiled: sources })
  }),
)

it.live("the addon's build leaves nothing that does not load, and fails unless it is optional", () =>
  Effect.gen(function* () {
    const { build, addons } = yield* unbuilt
    const foreign = build({ LINKED: join(root, "LICENSE") })
    assert.strictEqual(foreign.status, 1)
    assert.include(foreign.stderr, "does not load")
    assert.deepStrictEqual(addons(), [])

    assert.strictEqual(build({ CXX: "/no/compiler" }).status, 1)
    const optional = build({ CXX: "/no/compiler" }, [], ["--optional"])
    assert.strictEqual(optional.status, 0)
    assert.include(optional.stderr, '"/no/compiler" was not found')
  }),
)

it.live("each module of the built package is the same by every path, and exports what its source does", () =>
  Effect.gen(function* () {
    const modules = readdirSync(join(root, "packages"))
      .filter((name) => `./${name}/*` in manifest.exports)
      .flatMap((name) => globSync(`packages/${name}/src/index.ts`, { cwd: root }).map((file) => [name, file] as const))
      .flatMap(([name, file]) =>
        [...readFileSync(join(root, file), "utf8").matchAll(/\* as (\w+)/g)].map(([, module]) => [name, module]),
      )
    const list = `const all = await import("effect-ipc")
      for (const [part, name] of ${JSON.stringify(modules)}) {
        const [index, module] = await Promise.all([import("effect-ipc/" + part), import("effect-ipc/" + part + "/" + name)])
        const same = index[name] === module && (all[name] ?? module) === module
        console.log(JSON.stringify([name, same, Object.entries(module).map(([key, it]) => [key, typeof it, it?.name])]))
      }`
    const run = (...flags: Array<string>) =>
      succeeds(process.execPath, [...flags, "--input-type=module", "-e", list], { cwd: root })
    const built = yield* run()
    assert.isAbove(built.length, 30)
    assert.isTrue(built.every(([, same]) => same))
    assert.deepStrictEqual(built, yield* run("--conditions=effect-ipc-source"))
  }),
)

it("importing the built package loads none of Node's modules that only some programs need", () => {
  const list = `await import("effect-ipc"); const loaded = JSON.stringify(process.moduleLoadList); console.log(loaded)`
  const printed = execFileSync(process.execPath, ["--input-type=module", "-e", list], { cwd: root, encoding: "utf8" })
  const loaded = JSON.parse(printed).map((entry: string) => entry.replace("NativeModule ", ""))
  assert.include(loaded, "crypto")
  assert.deepStrictEqual(
    ["net", "zlib", "v8", "internal/fs/streams"].filter((name) => loaded.includes(name)),
    [],
  )
})

it("a stack trace from the built package leads to the source", () => {
  const fail = `const { Capnp } = await import("effect-ipc"), { Effect, Schema } = await import("effect")
    const encoded = Capnp.encode(Capnp.fromSchema(Schema.Struct({ text: Schema.String })), { text: 1 })
    console.log(Effect.runSync(Effect.flip(encoded)).stack)`
  const flags = ["--enable-source-maps", "--input-type=module", "-e", fail]
  const stack = execFileSync(process.execPath, flags, { cwd: root, encoding: "utf8" })
  const [, file, line] = /(\/\S+\/src\/\S+\.ts):(\d+)/.exec(stack) ?? assert.fail(stack)
  assert.match(readFileSync(file!, "utf8").split("\n")[Number(line) - 1]!, /new |throw /, basename(file!))
})

/** Every node of a syntax tree. */
const nodesIn = (value): Array<{ type: string; [key: string]: never }> =>
  typeof value === "object" && value !== null
    ? [...(value.type ? [value] : []), ...Object.values(value).flatMap(nodesIn)]
    : []

// Turbopack takes such an update clause for dead code and does not rename its imports, so it throws a ReferenceError.
it("no loop in the built package uses an import in an update clause that only `continue` leads to", () => {
  const risky = (code: string) => {
    const nodes = nodesIn(parseAst(code))
    const imports = new Set(
      nodes.filter(({ type }) => /^Import.*Specifier$/.test(type)).map(({ local }) => local["name"]),
    )
    return nodes
      .filter(({ type }) => type === "ForStatement" || type === "DoWhileStatement")
      .filter((loop) =>
        nodesIn(loop.type === "ForStatement" ? loop.update : loop.test).some(({ name }) => imports.has(name)),
      )
      .filter((loop) => nodesIn(loop.body).some(({ type }) => type === "ContinueStatement"))
      .map(({ start }) => code.slice(start).split("\n", 1)[0])
  }
  assert.lengthOf(risky(`import { now } from "x"; for (let t = 0; t < 1; t = now()) { if (t) continue; break }`), 1)
  const files = globSync("packages/*/dist/internal/**/*.js", { cwd: root })
  assert.isAbove(files.length, 10)
  assert.deepStrictEqual(
    files.flatMap((file) => risky(readFileSync(join(root, file), "utf8"))),
    [],
  )
})
