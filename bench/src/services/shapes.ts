// What services send each other. The server answers each with the same fields, and the next id.
import * as Schema from "effect/Schema"

export interface Shape {
  readonly fields: Schema.Struct.Fields
  readonly sample: object
}

const range = (count: number): Array<number> => Array.from({ length: count }, (_, index) => index)

const Line = Schema.Struct({ sku: Schema.String, count: Schema.Int, price: Schema.Number })
const lines = range(20).map((index) => ({
  sku: `SKU-${1000 + index * 37}`,
  count: 1 + (index % 5),
  price: 4.25 + index * 1.1,
}))
const order = { user: "alice@example.com", tags: ["priority", "gift", "eu-west"], lines }

const RefinedLine = Schema.Struct({
  sku: Schema.NonEmptyString.check(Schema.isMaxLength(16)),
  count: Schema.Int.check(Schema.isBetween({ minimum: 1, maximum: 99 })),
  price: Schema.Finite.check(Schema.isGreaterThan(0)),
})

const Contact = Schema.Struct({
  name: Schema.String,
  email: Schema.optionalKey(Schema.String),
  phone: Schema.optionalKey(Schema.String),
  age: Schema.optionalKey(Schema.Int),
})
const contacts = range(20).map((index) => ({
  name: `Contact ${index}`,
  ...(index % 2 === 0 && { email: `c${index}@example.com` }),
  ...(index % 3 === 0 && { phone: `+44 20 7946 0${100 + index}` }),
  ...(index % 5 === 0 && { age: 20 + index }),
}))

interface Tree {
  readonly label: string
  readonly children: ReadonlyArray<Tree>
}
const Tree: Schema.Codec<Tree> = Schema.Struct({
  label: Schema.String,
  children: Schema.Array(Schema.suspend(() => Tree)),
})
const treeOf = (depth: number): Tree => ({
  label: `level ${depth}`,
  children: depth === 0 ? [] : [treeOf(depth - 1), { label: "leaf", children: [] }],
})

export const shapes = {
  order: {
    fields: { user: Schema.String, tags: Schema.Array(Schema.String), lines: Schema.Array(Line) },
    sample: order,
  },
  "long-text": {
    fields: { text: Schema.String },
    sample: { text: "The quick brown fox jumps over the lazy dog.\n".repeat(220) },
  },
  "non-ascii": {
    fields: { names: Schema.Array(Schema.String) },
    sample: {
      names: range(20).map((index) => `${["Zoë Müller", "Łukasz Żak", "山田 太郎", "Ελένη 🙂"][index % 4]} ${index}`),
    },
  },
  optional: { fields: { contacts: Schema.Array(Contact) }, sample: { contacts } },
  refined: {
    fields: {
      user: Schema.String.check(Schema.isPattern(/^\S+@\S+$/)),
      tags: Schema.Array(Schema.NonEmptyString),
      lines: Schema.Array(RefinedLine),
    },
    sample: order,
  },
  nested: { fields: { tree: Tree }, sample: { tree: treeOf(15) } },
} satisfies Record<string, Shape>

/** `greeting` is the README's. */
export type ShapeName = keyof typeof shapes | "greeting"
