/**
 * Cap'n Proto messages. A message type comes from an Effect Schema or from a generated module, and gives a lazy
 * reader, an in-place builder, and conversions from and to plain values.
 *
 * @since 0.1.0
 */
import * as Schema from "effect/Schema"
import { makeAnyPointer } from "./internal/anyPointer.ts"
import * as mapping from "./internal/fromSchema.ts"
import type * as Model from "./internal/model.ts"
import * as root from "./internal/root.ts"
import { ordinalKey, sized } from "./internal/sized.ts"

export type {
  Any,
  AnyPointer,
  FromSchema,
  List,
  ListBuilder,
  Pointee,
  ReadOptions,
  Struct,
  Type,
  UnknownMember,
} from "./internal/model.ts"

/**
 * A message as plain data that owns its memory.
 *
 * @category type extractors
 * @since 0.1.0
 */
export type Value<T extends Model.Any> = Model.ValueOf<T>

/**
 * What can be written as a message: a plain value, in which a reader may stand for any struct or list.
 *
 * @category type extractors
 * @since 0.1.0
 */
export type Init<T extends Model.Any> = Model.InitOf<T>

/**
 * A lazy view of a message. Its properties are getters, so spreading it copies nothing.
 *
 * @category type extractors
 * @since 0.1.0
 */
export type Reader<T extends Model.Any> = Model.ReaderOf<T>

/**
 * A message being built in place: a property for each field, and `initName` for each struct, list and Data.
 *
 * @category type extractors
 * @since 0.1.0
 */
export type Builder<T extends Model.Any> = Model.BuilderOf<T>

/**
 * The `_tag` of each member of a type's top-level union.
 *
 * @category type extractors
 * @since 0.1.0
 */
export type Kind<T extends Model.Any> = Exclude<Extract<Reader<T>, { readonly _tag: string }>["_tag"], "$unknown">

/**
 * Defines a message type with a Schema. It throws `UnsupportedSchema`, naming the field, if there is no mapping.
 * The Schema's checks run when a message becomes a plain value, not on lazy reads or on writes.
 *
 * @example
 * ```ts
 * import { Schema } from "effect"
 * import { Capnp } from "effect-ipc"
 *
 * const Body = Capnp.fromSchema(
 *   Schema.TaggedUnion({ Greet: { name: Schema.String }, Greeting: { text: Schema.String } }),
 * )
 * ```
 *
 * @category constructors
 * @since 0.1.0
 */
export const fromSchema = <Value, Encoded>(
  schema: Schema.Codec<Value, Encoded>,
  options?: {
    /** The name of the root struct. The default is the Schema's identifier, or "Message". */
    readonly name?: string | undefined
    /** The id of the printed file, from `capnp id`. The default is derived from the name. */
    readonly id?: bigint | undefined
  },
): Model.FromSchema<Value, Encoded> => mapping.fromSchema<never>(schema, options)

/**
 * Pins the ordinal of a field or of a union's member, so that the order of declaration no longer matters.
 *
 * @example
 * ```ts
 * import { Schema } from "effect"
 * import { Capnp } from "effect-ipc"
 *
 * const User = Schema.Struct({
 *   email: Schema.String.pipe(Capnp.ordinal(1)),
 *   name: Schema.String.pipe(Capnp.ordinal(0)),
 * })
 * ```
 *
 * @category schemas
 * @since 0.1.0
 */
export const ordinal =
  (ordinal: number) =>
  <S extends Schema.Top>(schema: S): S["Rebuild"] =>
    schema.annotateKey({ [ordinalKey]: ordinal })

/**
 * A `number` stored as an Int8.
 *
 * @category schemas
 * @since 0.1.0
 */
export const Int8: Schema.Number = sized.Int8

/**
 * A `number` stored as an Int16.
 *
 * @category schemas
 * @since 0.1.0
 */
export const Int16: Schema.Number = sized.Int16

/**
 * A `number` stored as an Int32.
 *
 * @category schemas
 * @since 0.1.0
 */
export const Int32: Schema.Number = sized.Int32

/**
 * A `bigint` stored as an Int64.
 *
 * @category schemas
 * @since 0.1.0
 */
export const Int64: Schema.BigInt = sized.Int64

/**
 * A `number` stored as a UInt8.
 *
 * @category schemas
 * @since 0.1.0
 */
export const UInt8: Schema.Number = sized.UInt8

/**
 * A `number` stored as a UInt16.
 *
 * @category schemas
 * @since 0.1.0
 */
export const UInt16: Schema.Number = sized.UInt16

/**
 * A `number` stored as a UInt32.
 *
 * @category schemas
 * @since 0.1.0
 */
export const UInt32: Schema.Number = sized.UInt32

/**
 * A `bigint` stored as a UInt64.
 *
 * @category schemas
 * @since 0.1.0
 */
export const UInt64: Schema.BigInt = sized.UInt64

/**
 * A `number` stored as a Float32.
 *
 * @category schemas
 * @since 0.1.0
 */
export const Float32: Schema.Number = sized.Float32

/**
 * A `number` stored as a Float64.
 *
 * @category schemas
 * @since 0.1.0
 */
export const Float64: Schema.Number = sized.Float64

/**
 * Whether a field is set. A null pointer reads as its default, and this tells the two apart.
 *
 * @category reading
 * @since 0.1.0
 */
export const has = <R extends Model.IsReader>(
  reader: R,
  field: R extends unknown ? keyof R & string : never,
): boolean => root.has(reader, field)

/**
 * A value for an AnyPointer field. It throws `InvalidValue` if `init` does not fit the type.
 *
 * @category constructors
 * @since 0.1.0
 */
export const anyPointer = <const P extends Model.Pointee>(type: P, init: Model.PointeeInit<P>): Model.AnyPointer =>
  makeAnyPointer(type, init) as Model.AnyPointer
