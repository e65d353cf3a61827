import type * as Schema from "effect/Schema"
import { InvalidValue, UnsupportedSchema } from "../CapnpError.ts"
import type { PointerCodec } from "./codecs/codec.ts"
import type { ReadMessage, WriteMessage } from "./compiled/wholeMessages.ts"
import type { Conversion } from "./descriptor.ts"
import { type Any, TypeId } from "./model.ts"
import type { StructCodec } from "./codecs/StructCodec.ts"

/** What a message type is made of. */
export interface Root {
  readonly kinds: ReadonlyArray<string>
  readonly codec: PointerCodec
  /** Undefined for an adapter. */
  readonly struct: StructCodec | undefined
  /** Turns the plain copy of a message into the type's Value. */
  readonly decode: (plain: unknown) => unknown
  /** The same, faster, for a copy that was made with this type's own layout and has been given to no one. */
  readonly decodeOwn?: (plain: unknown) => unknown
  /** Runs its Schema's encoder, if it has transformations. */
  readonly encode?: ((init: unknown) => unknown) | undefined
  /** Generates the code of its Schema ahead of need. */
  readonly prepare?: () => void
  /** Whether its reader is a plain copy, which has yet to be decoded. */
  readonly isCopied?: boolean
  /** Runs its Schema where it is part of another type, such as a generic struct. */
  readonly conversion?: Conversion
  /** The text of its `.capnp` file, if it was defined without one. */
  readonly print?: () => string
}

export class MessageType {
  readonly [TypeId] = TypeId
  readonly name: string
  readonly root: Root
  /** Made by `prepareType`, or on first use. */
  readBody: ReadMessage | undefined
  readMessage: ReadMessage | undefined
  writeMessage: WriteMessage | undefined
  readonly #makeSchema: () => Schema.Top
  #schema: Schema.Top | undefined

  constructor(name: string, root: Root, makeSchema: () => Schema.Top) {
    this.name = name
    this.root = root
    this.#makeSchema = makeSchema
  }

  get schema(): Schema.Top {
    return (this.#schema ??= this.#makeSchema())
  }
}

export const makeType = <T extends Any>(name: string, root: Root, makeSchema: () => Schema.Top): T =>
  new MessageType(name, root, makeSchema) as unknown as T

export const isType = (value: unknown): value is Any => value instanceof MessageType

export const internalsOf = (type: Any): MessageType => type as unknown as MessageType

export const NOT_A_TYPE = "must be a message type; make one from a Schema with Capnp.fromSchema"

export const rootOf = (type: Any): Root => {
  const root = (type as { readonly root?: Root } | undefined)?.root
  if (root === undefined) throw new InvalidValue({ field: "type", detail: `it ${NOT_A_TYPE}` })
  return root
}

export const structOf = (type: Any): StructCodec => {
  const { struct } = rootOf(type)
  if (struct !== undefined) return struct
  throw new UnsupportedSchema({ field: type.name, detail: "an adapted capnp-ts class has no layout that we know" })
}
