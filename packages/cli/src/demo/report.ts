import { formatBytes, formatCount, formatMillis, type Paint, table } from "../output.ts"
import type { Route } from "./protocol.ts"

/** What `--json` prints. `bytes` and `sha256` are as the reader computed them. */
export interface Report {
  readonly file: string
  readonly bytes: number
  readonly sha256: string
  readonly serverPid: number
  readonly readerPid: number
  readonly loadMillis: number
  readonly sharedMemory: Route
  readonly socket: Route
}

const row = (name: string, route: Route): Array<string> => [
  name,
  formatMillis(route.firstRoundTripMillis),
  route.roundTripMillis === null ? "-" : formatMillis(route.roundTripMillis),
  formatCount(route.repeats),
  formatMillis(route.hashMillis),
]

export const render = (report: Report, paint: Paint): Array<string> => {
  const { bytes, sharedMemory, socket } = report
  const facts = table([
    ["File", report.file],
    ["Size", `${formatBytes(bytes)}${bytes < 1024 ? "" : ` (${formatCount(bytes)} bytes)`}`],
    ["Server", `process ${report.serverPid} read it into shared memory in ${formatMillis(report.loadMillis)}`],
    ["Reader", `process ${report.readerPid} asked for it, and got the server's hash by both routes`],
    ["SHA-256", report.sha256],
  ])
  const [heading, ...times] = table(
    [
      ["Route", "First round trip", "Later (median)", "Repeats", "Hashing"],
      row("Shared memory", sharedMemory),
      row("Unix socket", socket),
    ],
    [1, 2, 3, 4],
  )
  const notes = [
    "A round trip runs from the request until every byte can be read, without the",
    "hashing. The socket copies the bytes into a warm buffer. Shared memory copies",
    "none, and its hashing includes the reader's first touch of each page.",
  ]
  return [...facts, "", paint("bold", heading!), ...times, "", ...notes.map((line) => paint("dim", line))]
}
