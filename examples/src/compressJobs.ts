// What compress.ts and its workers agree on.
import { Schema } from "effect"
import { Rpc, RpcGroup } from "effect/rpc"

export class FileError extends Schema.TaggedError<FileError>()("FileError", { code: Schema.String }) {}

export const Compressor = RpcGroup.make(
  Rpc.make("Compress", {
    payload: { source: Schema.String, target: Schema.String },
    success: Schema.Struct({ size: Schema.Int, read: Schema.Int, written: Schema.Int }),
    error: FileError,
    stream: true,
  }),
)
