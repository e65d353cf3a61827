// Round-trip time against size, beside the other ways for two processes to talk. It redraws the README's chart.
import { execFileSync } from "node:child_process"
import { writeFileSync } from "node:fs"
import { fileURLToPath } from "node:url"
import { installPeers } from "../peers.ts"
import { chart } from "./chart.ts"
import { contenders } from "./contenders.ts"
import { flowIpcSeries } from "./flowIpc.ts"
import { type Series, sizeName, sizes } from "./sizes.ts"

const path = (relative: string): string => fileURLToPath(new URL(relative, import.meta.url))

installPeers()

const all: Array<Series> = Object.keys(contenders).map((name) => {
  const output = execFileSync(process.execPath, [path("measure.js"), name], {
    encoding: "utf8",
    stdio: ["ignore", "pipe", "inherit"],
  })
  return { name, micros: output.trim().split("\n").map(Number) }
})
if (process.env["FLOW_IPC_PEERS"]) {
  try {
    all.push(...(await flowIpcSeries(process.env["FLOW_IPC_PEERS"])))
  } catch (error) {
    console.error(`C++ Flow-IPC was not measured: ${String(error)}`)
    process.exitCode = 1
  }
}
writeFileSync(path("../../../docs/round-trip.svg"), chart(all))

if (process.argv.includes("--json")) {
  for (const { name, micros } of all.slice(1)) {
    sizes.slice(0, micros.length).forEach((bytes, index) =>
      console.log(
        JSON.stringify({
          case: `sweep ${sizeName(bytes)} ${name}`,
          ours: all[0]!.micros[index],
          baseline: micros[index],
          unit: "us",
        }),
      ),
    )
  }
} else {
  const row = (name: string, cells: ReadonlyArray<string>): string =>
    name.padEnd(28) + cells.map((cell) => cell.padStart(11)).join("")
  console.log(`\n${row("round trip, us", sizes.map(sizeName))}`)
  for (const { name, micros } of all)
    console.log(
      row(
        name,
        micros.map((each) => String(Number(each.toPrecision(3)))),
      ),
    )
}
