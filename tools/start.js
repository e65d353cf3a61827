// `npm start`: the demo, from the folder that npm was run in, on the Node that runs npm.
// The workspaces have the script too, since npm looks no further up from inside one.
import { spawnSync } from "node:child_process"
import { join } from "node:path"

const setup = [join(import.meta.dirname, "setup.js"), "--command"]
const { status } = spawnSync(process.execPath, setup, { stdio: ["ignore", "inherit", "inherit"] })
if (status !== 0) process.exit(status ?? 1)

process.chdir(process.env.INIT_CWD ?? ".")
// In `npm start --json`, npm keeps the flag for itself.
const json = process.env.npm_config_json === "true" && !process.argv.includes("--json")
process.argv.splice(2, 0, "demo", ...(json ? ["--json"] : []))
await import(new URL("../packages/cli/dist/bin.js", import.meta.url).href)
