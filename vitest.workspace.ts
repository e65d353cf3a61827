import { readdirSync } from "node:fs"
import type { TestProjectInlineConfiguration } from "vitest/config"

const WITHOUT_ADDON = "packages/*/test/withoutAddon"

const project = (name: string, folder: string): TestProjectInlineConfiguration => ({
  extends: true,
  test: { name, include: [`${folder}/**/*.test.ts`], exclude: ["**/node_modules/**", `${WITHOUT_ADDON}/**`] },
})

// Vitest no longer looks for this file itself: vitest.config.ts passes it as `test.projects`.
export default [
  ...readdirSync(new URL("packages", import.meta.url)).map((name) => project(name, `packages/${name}/test`)),
  project("examples", "examples/src"),
  project("system", "test"),
  { extends: true, test: { name: "no-addon", include: [`${WITHOUT_ADDON}/*.test.ts`], execArgv: ["--no-addons"] } },
] satisfies Array<TestProjectInlineConfiguration>
