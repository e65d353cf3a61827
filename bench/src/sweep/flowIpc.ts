// C++ Flow-IPC, through the `bench` command of its test peers, which use its `sync_io` API.
import { execFileSync, spawn } from "node:child_process"
import { once } from "node:events"
import { mkdtempSync, readdirSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { uniqueName } from "../harness.ts"
import { countFor, type Series, sizes } from "./sizes.ts"

// glibc would hand each freed message back to the system, and fault it in again, which triples the time.
const env = { ...process.env, MALLOC_TRIM_THRESHOLD_: String(2 ** 32), MALLOC_MMAP_THRESHOLD_: String(2 ** 25) }

const variants = [
  { name: "C++ Flow-IPC, heap", program: "session_peer_heap_socket", part: 65_000 },
  { name: "C++ Flow-IPC, SHM-classic", program: "session_peer_classic_socket", part: 2 ** 28 },
]

const measure = async (program: string, part: number): Promise<Array<number>> => {
  const runDir = mkdtempSync(join(tmpdir(), "effect-ipc-bench-"))
  const app = uniqueName()
  const common = [`serverApp=${app}`, `runDir=${runDir}`, "log=none", "quiet=1", "poolMi=256"]
  // Without the largest, for which SHM-classic would commit two pools of several gigabytes.
  const script = sizes
    .slice(0, -1)
    .map((bytes) => `bench bytes=${bytes} part=${part} prebuilt=1 count=${countFor(bytes)}`)
    .join(";")
  const server = spawn(program, ["server", ...common], { env, stdio: ["ignore", "pipe", "inherit"] })
  const exited = once(server, "exit")
  try {
    await Promise.race([once(server.stdout, "data"), exited])
    const lines = execFileSync(program, ["client", ...common, `script=${script}`], {
      env,
      encoding: "utf8",
      timeout: 15_000,
    })
    await exited
    return lines
      .trim()
      .split("\n")
      .flatMap((line) => (JSON.parse(line) as { p50Us?: number }).p50Us ?? [])
  } finally {
    server.kill()
    rmSync(runDir, { recursive: true })
    for (const name of readdirSync("/dev/shm")) if (name.includes(`_${app}_`)) rmSync(join("/dev/shm", name))
  }
}

export const flowIpcSeries = async (folder: string): Promise<Array<Series>> => {
  const series = []
  for (const { name, program, part } of variants)
    series.push({ name, micros: await measure(join(folder, program), part) })
  return series
}
