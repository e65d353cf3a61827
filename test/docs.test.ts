import { spawnSync } from "node:child_process"
import { existsSync, globSync, mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { dirname, join } from "node:path"
import { expect, it, onTestFinished } from "vitest"
import { readPublicApi } from "../tools/publicApi.ts"

const root = join(import.meta.dirname, "..")
const read = (path: string) => readFileSync(join(root, path), "utf8")
const pages = globSync(["*.md", "docs/*.md"], { cwd: root })
const sources = globSync("packages/*/src/**/*.ts", { cwd: root })

/** Each block is padded to the line that it starts on, so that an error gives the line in its page. */
const blocksIn = (path: string, text: string) =>
  Array.from(text.matchAll(/^ *```(?:ts|typescript)\n(.*?)^ *```$/gms), ({ 1: code, index }) => ({
    path,
    code: "\n".repeat(text.slice(0, index).split("\n").length) + code,
  }))

const examplesIn = (path: string) => blocksIn(path, read(path).replace(/^ *\* ?/gm, ""))

/** Checks each block as a module of a user's project, and gives the errors. */
const typeErrors = (blocks: ReadonlyArray<{ path: string; code: string }>) => {
  const folder = mkdtempSync(join(tmpdir(), "effect-ipc-test-"))
  onTestFinished(() => rmSync(folder, { recursive: true }))
  mkdirSync(join(folder, "node_modules"))
  symlinkSync(root, join(folder, "node_modules/effect-ipc"))
  for (const name of ["effect", "@effect", "@types", "capnp-ts"]) {
    symlinkSync(join(root, "node_modules", name), join(folder, "node_modules", name))
  }
  blocks.forEach(({ code }, index) => writeFileSync(join(folder, `${index}.mts`), code))
  const compilerOptions = {
    noEmit: true,
    emitDeclarationOnly: false,
    composite: false,
    declarationMap: false,
    moduleDetection: "force",
  }
  const config = { extends: join(root, "tsconfig.base.json"), compilerOptions }
  writeFileSync(join(folder, "tsconfig.json"), JSON.stringify(config))
  const { stdout, stderr } = spawnSync(join(root, "node_modules/.bin/tsc"), ["--pretty", "false"], {
    cwd: folder,
    encoding: "utf8",
  })
  return `${stdout}${stderr}`.replace(/^(\d+)\.mts/gm, (_, index) => blocks[index]!.path)
}

it("the code in the docs and in JSDoc examples type-checks", { timeout: 180_000 }, () => {
  const inPages = pages.flatMap((path) => blocksIn(path, read(path)))
  const inSources = sources.flatMap(examplesIn)
  expect(inPages.map(({ path }) => path)).toContain("README.md")
  expect(inSources.length).toBeGreaterThan(0)
  // One wrong block shows that the check can fail.
  const wrong = blocksIn("wrong.md", '\n```ts\nimport { Session } from "effect-ipc"\nSession.connect(1)\n```')
  expect(
    typeErrors([...inPages, ...inSources, ...wrong])
      .trimEnd()
      .split("\n"),
  ).toEqual([expect.stringMatching(/^wrong\.md\(4,17\): error TS2345/)])
})

it("every @example has a ts block", () => {
  expect(sources.filter((path) => /@example(?![^`@]*```ts\n)/.test(read(path)))).toEqual([])
})

it("every public module and export has JSDoc", () => {
  const { exported, modules } = readPublicApi()
  expect(exported.map(({ name }) => name)).toContain("Session.connect")
  const parts = { summary: /^\/\*\*[\s*]*[^\s*@]/, "@since": /@since \d+\.\d+\.\d+/, "@category": /@category \w/ }
  const lacking = ({ name, jsDoc }: { name: string; jsDoc: string }, wanted: Array<keyof typeof parts>) =>
    wanted.filter((part) => !parts[part].test(jsDoc)).map((part) => `${name} has no ${part}`)
  expect([
    ...modules.flatMap((module) => lacking(module, ["summary", "@since"])),
    ...exported.flatMap((declaration) => lacking(declaration, ["summary", "@since", "@category"])),
  ]).toEqual([])
})

it("every link between pages leads to a file, and to a heading in it", () => {
  const anchorsIn = (path: string) =>
    (read(path).match(/(?<=^#+ ).*/gm) ?? []).map((title) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, "")
        .replaceAll(" ", "-"),
    )
  const broken = pages.flatMap((page) =>
    Array.from(
      read(page)
        .replace(/```.*?```/gs, "")
        .matchAll(/\]\(([\w./-]*)(?:#([\w-]+))?\)/g),
    ).flatMap(([link, file, anchor]) => {
      const target = file ? join(dirname(page), file) : page
      return existsSync(join(root, target)) && (!anchor || anchorsIn(target).includes(anchor))
        ? []
        : [`${page}: ${link}`]
    }),
  )
  expect(broken).toEqual([])
})
