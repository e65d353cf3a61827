import { dirname, join } from "node:path"
import { fileURLToPath } from "node:url"

/** `EFFECT_IPC_SANITIZE=1` builds and loads a separate addon, with AddressSanitizer and UBSan. */
export const sanitize = process.env.EFFECT_IPC_SANITIZE === "1"
// Some test runners give a module only its URL. A CommonJS bundle lacks that too, and then nothing is loaded.
export const nativeFolder = import.meta.url?.startsWith("file:") ? dirname(fileURLToPath(import.meta.url)) : ""
export const buildFolder = join(nativeFolder, sanitize ? "build/sanitize" : "build")
export const addonPath = join(buildFolder, `ipc-${process.platform}-${process.arch}.node`)
