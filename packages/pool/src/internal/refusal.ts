import type { TransportError } from "#core"
import type { Wire } from "#session/rpc"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Option from "effect/Option"

/**
 * The error of a send whose message is at fault. Nothing else of a send needs waiting for: a job has one message on its
 * way at a time, and whoever reads the wire learns that the peer has gone.
 */
export const refusalOf = (sent: ReturnType<Wire["send"]>): TransportError.InvalidArgument | undefined => {
  if (sent === Effect.void || !Exit.isExit(sent)) return undefined
  const error = Option.getOrUndefined(Exit.findErrorOption(sent)) as { readonly _tag: string } | undefined
  return error?._tag === "InvalidArgument" ? (error as TransportError.InvalidArgument) : undefined
}
