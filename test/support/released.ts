import { execFile, spawnSync } from "node:child_process"
import { copyFileSync, existsSync, mkdirSync, readdirSync, renameSync, rmSync } from "node:fs"
import { basename, join } from "node:path"
import { fileURLToPath } from "node:url"
import { promisify } from "node:util"
import { available } from "./tools.ts"

/** The release whose processes and formats must keep working with ours. */
const COMMIT = "7119916"

const root = join(import.meta.dirname, "../..")
const folder = join(root, "node_modules/.cache", `released-${COMMIT}`)

export const hasHistory = () =>
  available(
    spawnSync("git", ["cat-file", "-e", COMMIT], { cwd: root }).status === 0,
    `commit ${COMMIT} (git fetch --unshallow)`,
  )

const build = async () => {
  const draft = `${folder}.${process.pid}`
  const run = (command: string, ...args: Array<string>) => promisify(execFile)(command, args, { cwd: draft })
  mkdirSync(draft, { recursive: true })
  await run("git", "-C", root, "archive", `--output=${join(draft, "source.tar")}`, COMMIT)
  await run("tar", "-xf", "source.tar")
  await Promise.all([
    run(process.execPath, "native/build.js"),
    run(join(root, "node_modules/.bin/tsc"), "-b", "packages/session", "--noCheck"),
  ])
  // As in the published package. These would send its imports to our own workspaces.
  for (const name of readdirSync(join(draft, "packages"))) rmSync(join(draft, "packages", name, "package.json"))
  if (!existsSync(folder)) renameSync(draft, folder)
}

/** Builds that release from history, once, and gives the path of a copy of `program` that imports it. */
export const withReleasedPackage = async (program: URL) => {
  if (!existsSync(folder)) await build()
  const copy = join(folder, basename(program.pathname))
  copyFileSync(fileURLToPath(program), copy)
  return copy
}
