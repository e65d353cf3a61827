// C++ Flow-IPC, through the `bench` command of its test peers, which use its `sync_io` API.
import { execFileSync, spawn } from "node:child_process"
import { once } from "node:events"
import { mkdtempSync, readdirSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { uniqueName } from "../harness.ts"
import { type Series, sizes } from "./sizes.ts"

const MiB = 2 ** 20
const TIMEOUT_MILLIS = 120_000

// glibc would hand each freed message back to the system, and fault it in again, which triples the time.
const env = { ...process.env, MALLOC_TRIM_THRESHOLD_: String(2 ** 32), MALLOC_MMAP_THRESHOLD_: String(2 ** 25) }

const variants = [
  { name: "C++ Flow-IPC, heap", program: "session_peer_heap_socket", part: 65_000, copies: true },
  { name: "C++ Flow-IPC, SHM-classic", program: "session_peer_classic_socket", part: 256 * MiB, copies: false },
]

/** A session for each size, since a pool is committed whole and has to hold the message. */
const measure = async (folder: string, variant: (typeof variants)[number], bytes: number): Promise<number> => {
  const program = join(folder, variant.program)
  const runDir = mkdtempSync(join(tmpdir(), "effect-ipc-bench-"))
  const app = uniqueName()
  const poolMi = Math.ceil((2 * bytes) / MiB) + 16
  const common = [`serverApp=${app}`, `runDir=${runDir}`, "log=none", "quiet=1", `poolMi=${poolMi}`]
  // The peer warms up with a tenth of the count.
  const count = variant.copies ? Math.max(10, Math.min(10_000, Math.floor((512 * MiB) / bytes))) : 10_000
  const script = `script=bench bytes=${bytes} part=${variant.part} prebuilt=1 count=${count}`
  const server = spawn(program, ["server", ...common], { env, stdio: ["ignore", "pipe", "inherit"] })
  const exited = once(server, "exit")
  try {
    await Promise.race([once(server.stdout, "data"), exited])
    const output = execFileSync(program, ["client", ...common, script], {
      env,
      encoding: "utf8",
      timeout: TIMEOUT_MILLIS,
    })
    await exited
    const [micros] = output
      .trim()
      .split("\n")
      .flatMap((line) => (JSON.parse(line) as { p50Us?: number }).p50Us ?? [])
    if (micros === undefined) throw new Error(`${variant.program} gave no figure: ${output}`)
    return micros
  } finally {
    server.kill()
    rmSync(runDir, { recursive: true })
    for (const name of readdirSync("/dev/shm")) if (name.includes(`_${app}_`)) rmSync(join("/dev/shm", name))
  }
}

export const flowIpcSeries = async (folder: string): Promise<Array<Series>> => {
  const series = []
  for (const variant of variants) {
    const micros = []
    // Its heap peer gives no answer of 1 GiB within minutes.
    for (const bytes of variant.copies ? sizes.slice(0, -1) : sizes) micros.push(await measure(folder, variant, bytes))
    series.push({ name: variant.name, micros })
  }
  return series
}
