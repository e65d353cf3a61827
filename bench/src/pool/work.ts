// What the jobs do, whichever pool runs them.
export const BYTES = 4 * 2 ** 20

export const pattern = <Bytes extends Uint8Array>(bytes: Bytes): Bytes => {
  Buffer.from(bytes.buffer).fill("0123456789abcdefghijklmnopqrstuvwxyz")
  return bytes
}

export const stamp = <Bytes extends Uint8Array>(bytes: Bytes, value: number): Bytes => {
  bytes[0] = bytes[BYTES / 2] = bytes[BYTES - 1] = value
  return bytes
}

/** NaN unless it is whole. */
export const stampOf = (bytes: Uint8Array): number =>
  bytes.length === BYTES && bytes[0] === bytes[BYTES / 2] && bytes[0] === bytes[BYTES - 1] ? bytes[0]! : Number.NaN

/** A fixed amount of work, so that a job which is robbed of its CPU takes longer. */
export const churn = (steps: number): number => {
  let state = 1
  for (let step = 0; step < steps; step++) state = Math.imul(state, 1103515245) ^ (state >>> 7) ^ step
  return state
}
