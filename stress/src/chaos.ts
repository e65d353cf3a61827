// npm run chaos -- [--seed N] [--kills N] [--only ring/heap] [--jobs N]
// The seed fixes the traffic and the order of the blows. Where each blow lands is up to the scheduler.
import { flags } from "./flags.ts"
import { Round } from "./Round.ts"
import { setups } from "./setups.ts"

const { jobs, kills, only, seed } = flags({ seed: Date.now() % 1_000_000, kills: 60, only: "", jobs: 1 })
const chosen = [...setups].filter(([name]) => name.includes(only))
if (chosen.length === 0 || jobs === 0) {
  console.error(`--jobs must be 1 or more, and --only part of one of: ${[...setups.keys()].join(", ")}`)
  process.exit(2)
}

const line = (name: string, totals: Record<string, number>): string =>
  name.padEnd(20) +
  Object.entries(totals)
    .map(([what, count]) => `${count} ${what}`)
    .join(", ")

console.log(`Seed ${seed}`)
const killsEach = Math.ceil(kills / chosen.length)
const all: Record<string, number> = {}
const work = async (): Promise<void> => {
  for (let next; (next = chosen.shift()) !== undefined;) {
    const [name, setup] = next
    const round = new Round(`${seed}/${name}`, setup)
    await round.run(killsEach).catch((error: Error) => {
      console.error(`${name} FAILED\n${error.message}`)
      process.exitCode = 1
    })
    console.log(line(name, round.totals))
    for (const [what, count] of Object.entries(round.totals)) all[what] = (all[what] ?? 0) + count
  }
}
await Promise.all(Array.from({ length: jobs }, work))
console.log(line("all", all))
console.log(process.exitCode === 1 ? "FAILED" : "Nothing was lost, damaged, reordered or leaked")
