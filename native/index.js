import { addonPath, nativeFolder, prebuiltPath } from "./location.js"
import { standIn } from "./standIn.js"

// Importing one of Node's modules would run all of its lazy getters, which load many others.
const { existsSync } = process.getBuiltinModule("node:fs")
const paths = process.getBuiltinModule("node:path")

/** @typedef {import("./index.js").AddonProblem} AddonProblem */
/** @typedef {{ native: import("./index.js").Native, addonProblem?: AddonProblem }} Loaded */

/** @type {(reason: string, remedy: string) => Loaded} */
const without = (reason, remedy) => ({ native: standIn, addonProblem: { reason, remedy } })

/** Not imported by name, or a bundler would replace it with a `require` of its own. @type {(path: string) => any} */
const requireFile = (path) => process.getBuiltinModule("node:module").createRequire(path)(path)

/** @type {(error: NodeJS.ErrnoException | undefined) => Loaded} */
const diagnose = (error) => {
  if (error?.code === "ERR_DLOPEN_DISABLED" || error?.code === "ERR_ACCESS_DENIED") {
    const remedy = "Run Node without --no-addons, or under --permission with --allow-addons."
    return without("this process may not load addons", remedy)
  }
  const script = paths.join(nativeFolder, "build.js")
  if (nativeFolder === "" || !existsSync(script) || !existsSync(paths.join(nativeFolder, "location.js"))) {
    return without("the package was bundled without its addon", "Keep effect-ipc external to the bundle.")
  }
  const reason = error === undefined ? "the addon has not been built" : "the addon does not fit this machine"
  return without(reason, `Build it with: node ${JSON.stringify(script)}`)
}

/** An addon that was built here comes before a prebuilt one. @returns {Loaded} */
const load = () => {
  if (process.platform !== "linux") {
    const reason = `the addon is for Linux, and this is ${process.platform}`
    return without(reason, "For shared memory, run on Linux, as in a container.")
  }
  let failure
  for (const locate of nativeFolder === "" ? [] : [() => addonPath, prebuiltPath]) {
    try {
      const path = locate()
      if (existsSync(path)) return { native: requireFile(path) }
    } catch (error) {
      failure = error
    }
  }
  return diagnose(failure)
}

export const { native, addonProblem } = load()
export const hasAddon = addonProblem === undefined
