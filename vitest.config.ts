import { execFileSync } from "node:child_process"
import { defineConfig } from "vitest/config"
import projects from "./vitest.workspace.ts"

// For the tests that start the command or an example.
execFileSync(process.execPath, ["tools/bundle.js"], { cwd: import.meta.dirname, stdio: "inherit" })

export default defineConfig({
  // Tests run against packages/*/src, so only the addon has to be built first.
  ssr: { resolve: { conditions: ["effect-ipc-source", "node"] } },
  test: {
    projects,
    testTimeout: 60_000,
    maxWorkers: 2,
    execArgv: ["--expose-gc"],
    server: { deps: { external: [/native\/index\.js$/] } },
  },
})
