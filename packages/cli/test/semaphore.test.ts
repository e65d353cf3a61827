import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { stage } from "../../semaphore/test/support/stage.ts"
import { lastJson, longTimeout, run } from "./support.ts"

it.live(
  "ls shows who holds and who waits, and clean removes only the files of the dead",
  () =>
    Effect.gen(function* () {
      const { files, launch, name, runDirectory, untilWaiting } = yield* stage(2)
      const [waiter, holder] = yield* Effect.all([launch({ addon: false }), launch()], { concurrency: 2 })
      const where = ["--run-directory", runDirectory, "--app", name]
      yield* holder.ask("take 1")
      yield* Effect.all([waiter.write("take 2"), untilWaiting(1), waiter.stop])

      const { stdout } = yield* run(["ls", ...where])
      expect(stdout.trimEnd().split("\n").slice(1)).toEqual([
        expect.stringMatching(`^semaphore +${name} +${holder.pid} +\\d+ +holds 1 of 2 +alive `),
        expect.stringMatching(`^semaphore +${name} +${waiter.pid} +\\d+ +waits for 2 of 2 +stopped `),
      ])

      yield* holder.die
      expect(lastJson(yield* run(["clean", "--json", ...where]))).toMatchObject({
        removed: [{ kind: "semaphore", pid: holder.pid, permits: { total: 2, held: 1, wanted: 0 } }],
        kept: 1,
      })
      expect(files()).toHaveLength(2)
      yield* waiter.kill("SIGCONT")
      expect(yield* waiter.next).toEqual({ abandoned: true })
    }),
  longTimeout,
)
