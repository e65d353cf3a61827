// As in index.js.
const { closeSync, openSync, readSync } = process.getBuiltinModule("node:fs")
const paths = process.getBuiltinModule("node:path")
const { fileURLToPath } = process.getBuiltinModule("node:url")

/** `EFFECT_IPC_SANITIZE=1` builds and loads a separate addon, with AddressSanitizer and UBSan. */
export const sanitize = process.env.EFFECT_IPC_SANITIZE === "1"
// Some test runners give a module only its URL. A CommonJS bundle lacks that too, and then nothing is loaded.
export const nativeFolder = import.meta.url?.startsWith("file:") ? paths.dirname(fileURLToPath(import.meta.url)) : ""
export const buildFolder = paths.join(nativeFolder, sanitize ? "build/sanitize" : "build")
/** The addon that `build.js` makes on this machine. */
export const addonPath = paths.join(buildFolder, `ipc-${process.platform}-${process.arch}.node`)

/**
 * The C library of this process, which a machine may have two of. A program names its dynamic linker in its first page.
 * musl's would load an addon that was made for glibc, and then disagree with it about the layout of structs.
 *
 * @returns {"glibc" | "musl"}
 */
const ownLibc = () => {
  const start = Buffer.alloc(4096)
  let fd
  try {
    fd = openSync(process.execPath, "r")
    readSync(fd, start)
  } catch {
    return "glibc"
  } finally {
    if (fd !== undefined) closeSync(fd)
  }
  return start.includes("/ld-musl-") ? "musl" : "glibc"
}

/** @type {(arch: string, libc: string) => string} */
export const prebuiltName = (arch, libc) => `ipc-linux-${arch}-${libc}.node`

/** The addon that a release holds for this process. @returns {string} */
export const prebuiltPath = () => paths.join(buildFolder, "prebuilt", prebuiltName(process.arch, ownLibc()))
