import { execFile } from "node:child_process"
import { createHash } from "node:crypto"
import { existsSync, mkdirSync, readFileSync, renameSync } from "node:fs"
import { join, parse } from "node:path"
import { fileURLToPath } from "node:url"
import { promisify } from "node:util"
import { available } from "./tools.ts"

const cache = join(import.meta.dirname, "../../node_modules/.cache")

export const hasBoost = () =>
  available(existsSync("/usr/include/boost/interprocess"), "Boost (Debian package libboost1.81-dev)")

/** Builds a test's C++ program, unless it and its headers are unchanged, and gives its path. */
export const compile = async (source: URL, ...headers: Array<URL>) => {
  const digest = [source, ...headers].reduce((hash, file) => hash.update(readFileSync(file)), createHash("sha256"))
  const path = fileURLToPath(source)
  const output = join(cache, `${parse(path).name}-${digest.digest("hex").slice(0, 16)}`)
  if (existsSync(output)) return output
  mkdirSync(cache, { recursive: true })
  await promisify(execFile)("c++", ["-std=c++17", "-pthread", path, "-o", `${output}.draft`, "-lrt"])
  renameSync(`${output}.draft`, output)
  return output
}
