import * as Command from "effect/cli/Command"
import * as Effect from "effect/Effect"
import { setFailed } from "../environment.ts"
import { load } from "../Failure.ts"
import type { Check } from "../machine/checks.ts"
import { type Paint, print, table } from "../output.ts"
import { toggle } from "./flags.ts"

const colours = { ok: "green", warning: "yellow", error: "red" } as const

const render = ({ checks }: { checks: ReadonlyArray<Check> }, paint: Paint): Array<string> =>
  table(
    checks.flatMap(({ found, name, remedy, status }) => [[status, name, found], ...(remedy ? [["", "", remedy]] : [])]),
  ).map((line) => line.replace(/^\w+/, (status) => paint(colours[status as Check["status"]], status)))

export const doctor = Command.make(
  "doctor",
  { json: toggle("json", "Print the checks as one JSON object") },
  Effect.fnUntraced(function* ({ json }) {
    const { runChecks } = yield* load(() => import("../machine/checks.ts"))
    const checks = yield* runChecks
    const ok = checks.every(({ status }) => status !== "error")
    yield* print({ ok, checks }, json, render)
    if (!ok) yield* setFailed
  }),
).pipe(Command.withDescription("Check the addon and this machine's limits, and say how to mend each problem"))
