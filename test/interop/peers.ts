import { join } from "node:path"
import { fileURLToPath } from "node:url"
import { start, userNode } from "../support/child.ts"

export type Side = "effect-ipc" | "C++"

/** The folder of the built C++ peers, if there is one. */
export const cppPeers = process.env.FLOW_IPC_PEERS || undefined

/** Server and client: our own peers always, and C++ in both roles when it is there. */
export const pairings: Array<readonly [Side, Side]> = [["effect-ipc", "effect-ipc"]]
if (cppPeers !== undefined) pairings.push(["effect-ipc", "C++"], ["C++", "effect-ipc"])

const launcher = fileURLToPath(new URL("../../interop/peer.js", import.meta.url))

/** `program` is the C++ file's name, where that is not `core_peer`. */
export const startPeer = (side: Side, half: "core" | "session", args: ReadonlyArray<string>, program = "core_peer") =>
  side === "C++" ? start(join(cppPeers!, program), [...args, "log=none"]) : start(userNode, [launcher, half, ...args])
