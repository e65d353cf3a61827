import { describe } from "@effect/vitest"
import { join } from "node:path"
import { fileURLToPath } from "node:url"
import { start, userNode } from "../support/child.ts"

export type Side = "effect-ipc" | "C++"

/** The folder of the built C++ peers, if there is one. */
export const cppPeers = process.env.FLOW_IPC_PEERS || undefined

/** `describe`, except that with a `hindrance` its tests are reported as skipped, and why. */
export const describeIf = (hindrance: string | undefined, name: string, define: () => void) =>
  hindrance === undefined ? describe(name, define) : describe.skip(`${name} (skipped: ${hindrance})`, define)

type Pairing = readonly [server: Side, client: Side]

export const pairings: ReadonlyArray<Pairing> = [
  ["effect-ipc", "effect-ipc"],
  ["effect-ipc", "C++"],
  ["C++", "effect-ipc"],
]

const NO_PEERS = "FLOW_IPC_PEERS does not name a folder of C++ peers"
if (cppPeers === undefined) console.warn(`Skipping the pairings with C++ Flow-IPC: ${NO_PEERS}`)

export const describePairing = (sides: Pairing, name: string, define: () => void) =>
  describeIf(sides.includes("C++") && cppPeers === undefined ? NO_PEERS : undefined, name, define)

const launcher = fileURLToPath(new URL("../../interop/peer.js", import.meta.url))

/** `program` is the C++ file's name, where that is not `core_peer`. */
export const startPeer = (side: Side, half: "core" | "session", args: ReadonlyArray<string>, program = "core_peer") =>
  side === "C++" ? start(join(cppPeers!, program), [...args, "log=none"]) : start(userNode, [launcher, half, ...args])
