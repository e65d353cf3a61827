import { defineConfig } from "vitest/config"
import projects from "./vitest.workspace.ts"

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
