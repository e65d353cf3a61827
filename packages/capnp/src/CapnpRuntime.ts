/**
 * What generated modules call. Programs use `Capnp` instead. Since generated code is committed, a function here never
 * changes its meaning: a new descriptor format would get a new name.
 *
 * @since 0.1.0
 */
import type { StructDescriptor } from "./internal/descriptor.ts"
import type { Struct } from "./internal/model.ts"
import { defineStruct } from "./internal/toSchema.ts"

/**
 * Defines a struct type from its sizes and offsets.
 *
 * @example
 * ```ts
 * import { type Capnp, CapnpRuntime } from "effect-ipc"
 *
 * const Envelope = CapnpRuntime.structV1<{ readonly id: bigint; readonly content: Capnp.AnyPointer }>({
 *   name: "Envelope",
 *   dataWords: 1,
 *   pointers: 31,
 *   fields: [
 *     { name: "id", type: "UInt64", offset: 0 },
 *     { name: "content", type: "AnyPointer", offset: 30 },
 *   ],
 * })
 * ```
 *
 * @category constructors
 * @since 0.1.0
 */
export const structV1 = <Value>(descriptor: StructDescriptor): Struct<Value> => defineStruct<never>(descriptor)
