import { createRequire } from "node:module"
import { join } from "node:path"
import { addonPath } from "./location.js"

if (process.platform !== "linux") {
  throw new Error(`effect-ipc runs on Linux only, and this is ${process.platform}.`)
}

/** @returns {import("./index.js").Native} */
const load = () => {
  try {
    return createRequire(import.meta.url)(addonPath)
  } catch (cause) {
    const command = `node ${JSON.stringify(join(import.meta.dirname, "build.js"))}`
    throw new Error(`effect-ipc's native addon is missing or does not fit this machine. Build it with: ${command}`, {
      cause,
    })
  }
}

export const native = load()
