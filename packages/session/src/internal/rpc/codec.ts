// The codec of an RPC's payloads and results: Effect's SchemaBinary, with JSON for what that cannot carry.
import { SchemaNodes } from "#capnp/internal"
import * as Effect from "effect/Effect"
import * as RpcSerialization from "effect/rpc/RpcSerialization"
import type * as AST from "effect/SchemaAST"
import { withWholeMillis } from "./durations.ts"
import { jsonOnly, withJsonBodies } from "./jsonBodies.ts"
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

const finite = withAttachments(withJsonBodies(withJsonParts(withWholeMillis(binary))))

const MAX_SUSPENDS = 1000

/** Whether a `suspend` makes a new Schema at every level, as in a generic tree. No layout can be derived from that. */
const isEndless = (root: AST.AST): boolean => {
  const seen = new Set<AST.AST>()
  const pending = [{ ast: root, suspends: 0 }]
  for (let next = pending.pop(); next !== undefined; next = pending.pop()) {
    const ast = SchemaNodes.lastOf(next.ast)
    if (seen.has(ast)) continue
    seen.add(ast)
    const suspends = next.suspends + (ast._tag === "Suspend" ? 1 : 0)
    if (suspends > MAX_SUSPENDS) return true
    for (const part of SchemaNodes.partsOf(ast)) pending.push({ ast: part, suspends })
  }
  return false
}

/** Encodes to a `Body`. It throws, naming the field, for a Schema that has no JSON form either. */
export const codecFor: CodecFor = (schema) => (isEndless(schema.ast) ? jsonOnly : finite)(schema)
