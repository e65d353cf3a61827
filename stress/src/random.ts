import { createHash } from "node:crypto"

export interface Random {
  /** From 0 up to 1. */
  next(): number
  /** Both ends included, with each order of magnitude as likely as any other. */
  scaled(low: number, high: number): number
}

/** The same numbers for the same key, in any process. */
export const randomFrom = (...key: ReadonlyArray<string | number>): Random => {
  let block = Buffer.from(key.join("/"))
  let at = Infinity
  const next = (): number => {
    if (at >= block.length) [block, at] = [createHash("sha512").update(block).digest(), 0]
    return block.readUInt32LE((at += 4) - 4) / 2 ** 32
  }
  return { next, scaled: (low, high) => Math.floor(low * ((high + 1) / low) ** next()) }
}
