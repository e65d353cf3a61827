// The codec of an RPC's payloads and results: Effect's SchemaBinary, with JSON for what that cannot carry.
import * as Effect from "effect/Effect"
import * as RpcSerialization from "effect/rpc/RpcSerialization"
import { withJsonBodies } from "./jsonBodies.ts"
import { withJsonParts } from "./jsonParts.ts"
import { type CodecFor, withAttachments } from "./largeBytes.ts"

let binaryCodecFor: CodecFor | undefined

/** Only the Layer gives out the variant of SchemaBinary that skips the checks which its layout implies. */
const binary: CodecFor = (schema) => {
  binaryCodecFor ??= RpcSerialization.RpcSerialization.useSync((serialization) => serialization.codecFor).pipe(
    Effect.provide(RpcSerialization.layerSchemaBinary()),
    Effect.runSync,
  )
  return binaryCodecFor(schema)
}

/** Encodes to a `Body`. It throws, naming the field, for a Schema that has no JSON form either. */
export const codecFor: CodecFor = withAttachments(withJsonBodies(withJsonParts(binary)))
