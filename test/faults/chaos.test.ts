import { expect, it } from "vitest"
import { Round } from "../../stress/src/Round.ts"
import { setups } from "../../stress/src/setups.ts"

it.each([...setups])("nothing is lost, damaged or leaked while both sides are killed, on %s", async (name, setup) => {
  const round = new Round(`1/${name}`, setup)
  await round.run(3)
  expect(round.totals.messages).toBeGreaterThan(0)
})
