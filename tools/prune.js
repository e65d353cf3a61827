// tsc leaves the output of a source file that has gone. This keeps it out of the package.
import { existsSync, readdirSync, rmSync } from "node:fs"
import { join } from "node:path"

const packages = join(import.meta.dirname, "../packages")

for (const name of readdirSync(packages)) {
  for (const output of readdirSync(join(packages, name, "dist"), { recursive: true, encoding: "utf8" })) {
    const source = output.replace(/\.(js|d\.ts)(\.map)?$/, ".ts")
    if (source !== output && !existsSync(join(packages, name, "src", source)))
      rmSync(join(packages, name, "dist", output))
  }
}
