import { Schema } from "effect"
import { Rpc, RpcGroup } from "effect/rpc"
import { SharedArray } from "../../../session/src/index.ts"

export class Refused extends Schema.TaggedError<Refused>()("Refused", { why: Schema.String }) {}

const Floats = SharedArray.schema(Float64Array)

export const Jobs = RpcGroup.make(
  /** Appends its label to the journal, sleeps, and gives the worker's pid. */
  Rpc.make("Work", { payload: { label: Schema.String, millis: Schema.Number }, success: Schema.Int }),
  Rpc.make("Spin", { payload: { label: Schema.String } }),
  Rpc.make("Crash", { payload: { how: Schema.Union([Schema.Int, Schema.String]) } }),
  Rpc.make("Refuse", { error: Refused }),
  Rpc.make("Die"),
  Rpc.make("Count", { success: Schema.Int, stream: true }),
  Rpc.make("Trace", { success: Schema.Struct({ traceId: Schema.String, parent: Schema.String }) }),
  Rpc.make("Environment", { payload: { name: Schema.String }, success: Schema.UndefinedOr(Schema.String) }),
  Rpc.make("Leak", { payload: { bytes: Schema.Int }, success: Schema.Int }),
  Rpc.make("Mirror", { payload: { bytes: Schema.Uint8Array }, success: Schema.Uint8Array }),
  Rpc.make("Fill", { payload: { length: Schema.Int, value: Schema.Number }, success: Floats }),
  Rpc.make("Load", { payload: { table: Floats }, success: Schema.Int }),
  /** Of the loaded table. */
  Rpc.make("Sum", { success: Schema.Number }),
)
