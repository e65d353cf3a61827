// What every command and worker pays to start: importing the package, in a new process that has imported `effect`.
import * as Effect from "effect/Effect"
import { execFileSync } from "node:child_process"
import { type Case, check } from "../harness.ts"

const program = `
const start = performance.now()
await import("effect")
const between = performance.now()
const { Session } = await import("effect-ipc")
console.log(JSON.stringify([between - start, performance.now() - between, typeof Session.connect]))
`

/** Node's compile cache is off unless a user asks for it. */
const { NODE_COMPILE_CACHE: _, ...env } = process.env

const importBoth = (): { readonly effect: number; readonly ours: number } => {
  const options = { cwd: import.meta.dirname, env, encoding: "utf8" } as const
  const printed = execFileSync(process.execPath, ["--input-type=module", "-e", program], options)
  const [effect, ours, connect] = JSON.parse(printed) as [number, number, string]
  check(connect === "function", "the package has no Session.connect")
  return { effect, ours }
}

export const cases: ReadonlyArray<Case> = [
  {
    name: "import",
    unit: "ms",
    target: 0.5,
    slow: true,
    rounds: 5,
    prepare: Effect.sync(() => {
      // One process gives both figures of a round.
      let latest = importBoth()
      return { ours: Effect.sync(() => (latest = importBoth()).ours), baseline: Effect.sync(() => latest.effect) }
    }),
  },
]
