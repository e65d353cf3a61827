import { assert, it } from "@effect/vitest"
import { copyBytes, withWords } from "../src/internal/pipe/bytes.ts"

const SIZE = 184

it("copyBytes copies as `set` does, at every alignment and length, with and without views of words", () => {
  const pattern = Uint8Array.from({ length: SIZE }, (_, index) => index + 1)
  const kinds = [(bytes: Uint8Array) => bytes, withWords]
  for (const [asSource, asTarget] of kinds.flatMap((first) => kinds.map((second) => [first, second] as const))) {
    const from = asSource(pattern.slice())
    for (const start of [0, 1, 2, 4, 8]) {
      for (const at of [0, 3, 4, 8]) {
        for (let end = start; end <= SIZE; end++) {
          const [to, expected] = [asTarget(new Uint8Array(SIZE + 8)), new Uint8Array(SIZE + 8)]
          copyBytes(to, at, from, start, end)
          expected.set(pattern.subarray(start, end), at)
          assert.strictEqual(Buffer.compare(to, expected), 0, `${start} to ${end}, at ${at}`)
        }
      }
    }
  }
})
