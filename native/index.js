import { existsSync } from "node:fs"
import { createRequire } from "node:module"
import { join } from "node:path"
import { addonPath, nativeFolder } from "./location.js"
import { standIn } from "./standIn.js"

/** @typedef {import("./index.js").AddonProblem} AddonProblem */

/** @returns {AddonProblem} */
const diagnose = (error) => {
  if (error?.code === "ERR_DLOPEN_DISABLED" || error?.code === "ERR_ACCESS_DENIED") {
    return {
      reason: "this process may not load addons",
      remedy: "Run Node without --no-addons, or under --permission with --allow-addons.",
    }
  }
  const script = nativeFolder && join(nativeFolder, "build.js")
  if (!script || !existsSync(script) || !existsSync(join(nativeFolder, "location.js"))) {
    return { reason: "the package was bundled without its addon", remedy: "Keep effect-ipc external to the bundle." }
  }
  return {
    reason: existsSync(addonPath) ? "the addon does not fit this machine" : "the addon has not been built",
    remedy: `Build it with: node ${JSON.stringify(script)}`,
  }
}

/** @returns {{ native: import("./index.js").Native, addonProblem?: AddonProblem }} */
const load = () => {
  if (process.platform !== "linux") {
    const reason = `the addon is for Linux, and this is ${process.platform}`
    return { native: standIn, addonProblem: { reason, remedy: "For shared memory, run on Linux, as in a container." } }
  }
  try {
    return { native: createRequire(import.meta.url)(addonPath) }
  } catch (error) {
    return { native: standIn, addonProblem: diagnose(error) }
  }
}

export const { native, addonProblem } = load()
export const hasAddon = addonProblem === undefined
