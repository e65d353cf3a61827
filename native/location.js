import { join } from "node:path"

/** `EFFECT_IPC_SANITIZE=1` builds and loads a separate addon, with AddressSanitizer and UBSan. */
export const sanitize = process.env.EFFECT_IPC_SANITIZE === "1"
// A CommonJS bundle has no `import.meta`, and then nothing is loaded.
export const buildFolder = join(import.meta.dirname ?? "", sanitize ? "build/sanitize" : "build")
export const addonPath = join(buildFolder, `ipc-${process.platform}-${process.arch}.node`)
