// What a pool tells a worker as it starts it: two descriptors, and one variable of the environment.
import { orUndefined } from "#core/internal"
import type { Limits } from "#session/rpc"

export const SOCKET_FD = 3
export const TALLY_FD = 4
export const TERMS_VARIABLE = "EFFECT_IPC_POOL"

export interface Terms {
  readonly parentPid: number
  readonly module: string
  readonly limits: Limits
  readonly fastPath: boolean
  readonly maxMemoryBytes: number | undefined
  /** Otherwise the tally is a socket. */
  readonly tallyIsFile: boolean
}

/** Undefined unless this process is a worker whose parent lives. A worker's own children inherit the variable too. */
export const ownTerms = (): Terms | undefined => {
  const text = process.env[TERMS_VARIABLE]
  const terms = text === undefined ? undefined : orUndefined(() => JSON.parse(text) as Terms)
  return terms?.parentPid === process.ppid ? terms : undefined
}
