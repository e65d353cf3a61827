// Writes docs/api.txt. With --check it fails if that file is out of date, and shows how.
import { spawnSync } from "node:child_process"
import { writeFileSync } from "node:fs"
import { join } from "node:path"
import { type Declaration, readPublicApi } from "./publicApi.ts"

const path = join(import.meta.dirname, "../docs/api.txt")

const grouped = (declarations: ReadonlyArray<Declaration>, titleOf: (name: string) => string): Array<string> =>
  declarations.flatMap(({ name, text }, index) =>
    index > 0 && titleOf(declarations[index - 1]!.name) === titleOf(name) ? [text] : ["", `## ${titleOf(name)}`, text],
  )

/** An export that is declared under another name says so. */
const labelled = ({ name, text, jsDoc }: Declaration): Declaration => {
  const own = name.split(".").at(-1)!
  const declared = /^(?:abstract )?\w+ ([\w$]+)/.exec(text)?.[1]
  return { name, jsDoc, text: declared === own ? text : `${own} = ${text}` }
}

const { exported, mentioned } = readPublicApi()
const listing = [
  "# The public API of effect-ipc. `npm run api` writes this file.",
  ...grouped(exported.map(labelled), (name) => name.split(".")[0]!),
  "",
  "# Not exported, but part of the types above",
  ...grouped(mentioned, (file) => file),
  "",
].join("\n")

if (!process.argv.includes("--check")) {
  writeFileSync(path, listing)
} else if (spawnSync("diff", ["-u", path, "-"], { input: listing, stdio: ["pipe", 2, 2] }).status !== 0) {
  console.error("The public API has changed. If that is meant, run `npm run api` and commit docs/api.txt.")
  process.exitCode = 1
}
