import * as Rpc from "effect/rpc/Rpc"
import * as RpcGroup from "effect/rpc/RpcGroup"
import * as Schema from "effect/Schema"

/** The worker notes the number in the journal, and answers with the bytes, each one higher. */
export const Jobs = RpcGroup.make(
  Rpc.make("Raise", {
    payload: { number: Schema.Int, bytes: Schema.Uint8Array, millis: Schema.Int },
    success: Schema.Struct({ number: Schema.Int, bytes: Schema.Uint8Array }),
  }),
)

export const JOURNAL_VARIABLE = "CHAOS_JOURNAL"
