import * as Command from "effect/cli/Command"
import * as Flag from "effect/cli/Flag"
import * as Effect from "effect/Effect"
import { setFailed } from "../environment.ts"
import { load } from "../Failure.ts"
import type { Check } from "../machine/Check.ts"
import { type Paint, print, table } from "../output.ts"
import { optional, toggle } from "./flags.ts"

const colours = { ok: "green", warning: "yellow", error: "red" } as const

const render = ({ checks }: { checks: ReadonlyArray<Check> }, paint: Paint): Array<string> =>
  table(
    checks.flatMap(({ found, name, remedy, status }) => [[status, name, found], ...(remedy ? [["", "", remedy]] : [])]),
  ).map((line) => line.replace(/^\w+/, (status) => paint(colours[status as Check["status"]], status)))

export const doctor = Command.make(
  "doctor",
  {
    runDirectory: optional(
      Flag.String("run-directory").pipe(Flag.withMetavar("DIR")),
      "The run directory to try, in place of the default",
    ),
    json: toggle("json", "Print the checks as one JSON object"),
  },
  Effect.fnUntraced(function* ({ json, runDirectory }) {
    const { runChecks } = yield* load(() => import("../machine/checks.ts"))
    const checks = yield* runChecks(runDirectory)
    const ok = checks.every(({ status }) => status !== "error")
    yield* print({ ok, checks }, json, render)
    if (!ok) yield* setFailed
  }),
).pipe(
  Command.withDescription(
    "Check the addon, the run directory and this machine's limits, and say how to mend each problem",
  ),
)
