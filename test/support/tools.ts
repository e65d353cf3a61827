import { spawnSync } from "node:child_process"
import { existsSync } from "node:fs"

/** Whether a test that needs something optional can run. It says why not, and in CI it throws instead. */
export const available = (present: boolean, what: string) => {
  if (present) return true
  if (process.env.CI) throw new Error(`CI needs ${what}`)
  console.warn(`Skipping the tests that need ${what}`)
  return false
}

export const hasTool = (command: string, debianPackage: string) =>
  available(
    spawnSync("sh", ["-c", 'command -v "$0"', command]).status === 0,
    `${command} (Debian package ${debianPackage})`,
  )

/** The schemas that `import "/capnp/..."` finds. */
export const hasStandardSchemas = () =>
  available(
    ["/usr/include", "/usr/local/include"].some((folder) => existsSync(`${folder}/capnp/schema.capnp`)),
    "capnp/schema.capnp (Debian package libcapnp-dev)",
  )

export const isRoot = () => available(process.geteuid!() === 0, "root")
