import type { TestProjectInlineConfiguration } from "vitest/config"

const project = (name: string, folder: string): TestProjectInlineConfiguration => ({
  extends: true,
  test: { name, include: [`${folder}/**/*.test.ts`] },
})

// Vitest no longer looks for this file itself: vitest.config.ts passes it as `test.projects`.
export default [
  ...["core", "capnp", "shm", "transport", "session", "cli"].map((name) => project(name, `packages/${name}/test`)),
  project("system", "test"),
]
