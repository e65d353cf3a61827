import { quote } from "#core/text"
import * as Command from "effect/cli/Command"
import * as Effect from "effect/Effect"
import { setFailed } from "../environment.ts"
import { load } from "../Failure.ts"
import { renderEntries } from "../machine/Entry.ts"
import { print, warn } from "../output.ts"
import { filter, toggle } from "./flags.ts"

export const clean = Command.make(
  "clean",
  {
    ...filter,
    dryRun: toggle("dry-run", "Say what would be removed, and remove nothing"),
    json: toggle("json", "Print the outcome as one JSON object"),
  },
  Effect.fnUntraced(function* ({ dryRun, json, ...filter }) {
    const { survey } = yield* load(() => import("../machine/survey.ts"))
    const { removeDead } = yield* load(() => import("../machine/removal.ts"))
    const { entries, warnings } = yield* survey(filter)
    const { removed, failed } = dryRun
      ? { removed: entries.filter(({ state }) => state === "dead"), failed: [] }
      : yield* removeDead(entries)
    const kept = entries.length - removed.length - failed.length
    const problems = failed.map(({ name, reason }) => `cannot remove ${quote(name)}: ${reason}`)
    yield* Effect.forEach(json ? problems : [...warnings, ...problems], warn)
    yield* print({ dryRun, removed, failed, kept, warnings }, json, (_, paint) => [
      ...(removed.length === 0 ? [] : renderEntries(removed, paint)),
      `${dryRun ? "Would remove" : "Removed"} ${removed.length}. Kept ${kept} whose owner is alive or unknown.`,
    ])
    if (failed.length > 0) yield* setFailed
  }),
).pipe(
  Command.withDescription("Remove what dead owners left"),
  Command.withExamples([{ command: "effect-ipc clean --app camera --dry-run" }]),
)
