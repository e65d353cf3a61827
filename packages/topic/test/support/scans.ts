import { Schema } from "effect"
import { Capnp } from "#capnp"
import type { Topic } from "../../src/index.ts"

export const Scan = Capnp.fromSchema(Schema.Struct({ n: Capnp.Int32, points: Schema.Uint8Array }))
export type Message = Topic.Message<typeof Scan>

export const MiB = 2 ** 20

export const scan = (n: number, size = 8) => ({ n, points: new Uint8Array(size).fill(n) })

export const isWhole = (points: Uint8Array, n: number) => Buffer.alloc(points.length, n & 0xff).equals(points)

/** Its number and what was missed before it. It throws if the bytes are another's. */
export const seen = ({ body, missed }: Message): [n: number, missed: number] => {
  if (!isWhole(body.points, body.n)) throw new Error(`Message ${body.n} has the wrong bytes`)
  return [body.n, missed]
}

export const range = (from: number, to: number) => Array.from({ length: to - from + 1 }, (_, index) => from + index)
