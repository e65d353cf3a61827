// The libraries that the benchmark compares against. They are no dependencies of the project, and live in bench/peers.
import { execFileSync } from "node:child_process"
import { existsSync, readFileSync } from "node:fs"
import { createRequire } from "node:module"
import { join } from "node:path"
import { fileURLToPath } from "node:url"

const folder = fileURLToPath(new URL("../peers/", import.meta.url))

/** Does nothing if they are all there. */
export const installPeers = (): void => {
  const { dependencies } = JSON.parse(readFileSync(join(folder, "package.json"), "utf8")) as { dependencies: object }
  if (Object.keys(dependencies).every((name) => existsSync(join(folder, "node_modules", name)))) return
  execFileSync("npm", ["ci", "--ignore-scripts", "--prefix", folder], { stdio: ["ignore", 2, 2] })
}

export const loadPeer: (name: string) => unknown = createRequire(folder)
