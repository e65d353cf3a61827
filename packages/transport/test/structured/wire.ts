// Flow-IPC's blobs in hex, written out apart from the library's own encoder.

export const UUID = "691415fa-15fc-48cc-beaf-b3049fa56683"
export const TOKEN = UUID.replaceAll("-", "")
export const NIL = "0".repeat(32)
export const negotiation = "00000000010000000100010000000000"

export const word = (value: number) => Buffer.from(BigUint64Array.of(BigInt(value)).buffer).toString("hex")

/** A message's metadata. */
export const lead = (fields: { id: number; segments?: number; originating?: number; token?: string }) => {
  const { id, segments = 1, originating, token = TOKEN } = fields
  const isResponse = originating !== undefined
  const pointers = `0800000000000100${isResponse ? "1000000001000000" : word(0)}${word(0)}`
  const answered = isResponse ? word(originating) : ""
  return `0000000003000300${word(id)}${word(segments)}${word(0)}${pointers}0000000002000000${token}${answered}`
}

/** The one segment of `note(number)`. */
export const noteBody = (number: number) => `0000000001000100${word(2)}0000000001000000${word(number)}`
