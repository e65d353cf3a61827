import { orUndefined } from "#core/internal"
import { readFileSync } from "node:fs"

/** What this process alone uses: not the arrays that it was lent, nor Node's code. All that is resident, off Linux. */
export const privateBytes = (): number => {
  const status = orUndefined(() => readFileSync("/proc/self/status", "latin1"))
  const kibibytes = /^RssAnon:\s*(\d+)/m.exec(status ?? "")?.[1]
  return kibibytes === undefined ? process.memoryUsage.rss() : Number(kibibytes) * 1024
}
