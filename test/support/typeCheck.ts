import { spawnSync } from "node:child_process"
import { mkdtempSync, rmSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"

const root = join(import.meta.dirname, "../..")

/** Runs the compiler over files, against the library's source, and gives what it printed and its status. */
export const typeCheck = (include: ReadonlyArray<string>, options: object = {}) => {
  const compilerOptions = {
    composite: false,
    declarationMap: false,
    declaration: true,
    emitDeclarationOnly: false,
    noEmit: true,
    noUnusedLocals: true,
    customConditions: ["effect-ipc-source"],
    typeRoots: [join(root, "node_modules/@types")],
    ...options,
  }
  const folder = mkdtempSync(join(tmpdir(), "effect-ipc-test-"))
  try {
    const config = { extends: join(root, "tsconfig.base.json"), compilerOptions, include }
    writeFileSync(join(folder, "tsconfig.json"), JSON.stringify(config))
    const { stdout, status } = spawnSync(join(root, "node_modules/.bin/tsc"), ["-p", folder], { encoding: "utf8" })
    return [stdout, status]
  } finally {
    rmSync(folder, { recursive: true })
  }
}
