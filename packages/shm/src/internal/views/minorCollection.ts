import { setFlagsFromString } from "node:v8"
import { runInNewContext } from "node:vm"

type Collect = (options: { readonly type: "minor" }) => void

let collect: Collect | undefined

/** V8 reads the flag only as it makes a context, so it is on for just that long, and no global of the program changes. */
const findCollector = (): Collect => {
  // In these a collection takes ten times as long as the copy that it would spare.
  if ("bun" in process.versions || "deno" in process.versions) return () => {}
  const fromNewContext = (): Collect | undefined => runInNewContext("globalThis.gc") as Collect | undefined
  try {
    const exposed = fromNewContext()
    if (exposed !== undefined) return exposed
    setFlagsFromString("--expose-gc")
    const found = fromNewContext()
    setFlagsFromString("--no-expose-gc")
    return found ?? ((): void => {})
  } catch {
    return () => {}
  }
}

/** Collects the young generation, where the runtime allows it. V8 does not count our arrays, so it sees no need. */
export const collectYoung = (): void => (collect ??= findCollector())({ type: "minor" })
