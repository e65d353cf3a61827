import { runInNewContext } from "node:vm"

type Collect = (options: { readonly type: "minor" }) => void

/** A thread spoils at most one attempt of another, so only a runtime that ignores the flag uses them all. */
const MAX_ATTEMPTS = 64

let collect: Collect | undefined

const fromNewContext = (): Collect | undefined => runInNewContext("globalThis.gc") as Collect | undefined

/**
 * V8 reads `--expose-gc` only as it makes a context, so the flag is on for just that long and no global changes. All
 * threads share the flag, and another may turn it off in between. Each therefore tries again until it has succeeded,
 * and turns the flag off only then.
 */
const exposeCollector = (): Collect | undefined => {
  const { setFlagsFromString } = process.getBuiltinModule("node:v8")
  let found: Collect | undefined
  try {
    for (let attempt = 0; attempt < MAX_ATTEMPTS && found === undefined; attempt++) {
      setFlagsFromString("--expose-gc")
      found = fromNewContext()
    }
  } finally {
    setFlagsFromString("--no-expose-gc")
  }
  return found
}

const doNothing: Collect = () => {}

const findCollector = (): Collect => {
  // In Bun and Deno a collection takes ten times as long as the copy that it would spare.
  if ("bun" in process.versions || "deno" in process.versions) return doNothing
  try {
    // A flag that the user has set is left alone.
    return fromNewContext() ?? exposeCollector() ?? doNothing
  } catch {
    return doNothing
  }
}

/** Collects the young generation, where the runtime allows it. V8 does not count our arrays, so it sees no need. */
export const collectYoung = (): void => (collect ??= findCollector())({ type: "minor" })
