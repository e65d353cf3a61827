// JSON text, laid out and with numbers spelled exactly as `capnp convert` does it.

export type Json = null | boolean | number | string | ReadonlyArray<Json> | JsonObject

/** Entries, because the order of keys matters and a key can be any text. */
export interface JsonObject {
  readonly entries: ReadonlyArray<readonly [string, Json]>
}

/** C's `%g`, without a plus sign in the exponent. */
const general = (value: number, precision: number): string => {
  // C rounds a tie to even, and JavaScript away from zero.
  // oxlint-disable-next-line oxc/number-arg-out-of-range -- the limit has been 100 since ES2018
  const tie = new RegExp(`^(-?\\d\\.\\d{${precision - 2}}[02468])50*(e.*)$`).exec(value.toExponential(100))
  const [mantissa, power] = (tie === null ? value.toExponential(precision - 1) : tie[1]! + tie[2]!).split("e") as [
    string,
    string,
  ]
  const exponent = Number(power)
  const sign = value < 0 ? "-" : ""
  const digits = mantissa.replace(/[-.]/g, "").replace(/0+$/, "")
  const point = (whole: string, fraction: string): string => `${sign}${whole}${fraction === "" ? "" : "."}${fraction}`
  if (exponent < -4 || exponent >= precision) {
    return `${point(digits[0]!, digits.slice(1))}e${exponent < 0 ? "-" : ""}${String(Math.abs(exponent)).padStart(2, "0")}`
  }
  if (exponent < 0) return point("0", "0".repeat(-exponent - 1) + digits)
  return point(digits.slice(0, exponent + 1).padEnd(exponent + 1, "0"), digits.slice(exponent + 1))
}

const spellNumber = (value: number): string => {
  if (Number.isInteger(value) && Math.abs(value) < 1e15) return Object.is(value, -0) ? "-0" : String(value)
  const short = general(value, 15)
  return Number(short) === value ? short : general(value, 17)
}

const longElement = 50

/** `afterKey` is whether something precedes it on its line. */
const layOut = (json: Json, pretty: boolean, depth: number, afterKey: boolean): string => {
  if (typeof json === "number") return Number.isFinite(json) ? spellNumber(json) : `"${json}"`
  if (typeof json !== "object" || json === null) return JSON.stringify(json)
  const isObject = "entries" in json && !Array.isArray(json)
  const count = isObject ? (json as JsonObject).entries.length : (json as ReadonlyArray<Json>).length
  const inner = depth + (count > 1 ? 1 : 0)
  const items = isObject
    ? (json as JsonObject).entries.map(
        ([key, value]) => `${JSON.stringify(key)}:${pretty ? " " : ""}${layOut(value, pretty, inner, true)}`,
      )
    : (json as ReadonlyArray<Json>).map((item) => layOut(item, pretty, inner, false))
  const [open, close] = isObject ? "{}" : "[]"
  const isLong = (item: string): boolean => item.length > longElement || Buffer.byteLength(item) > longElement
  if (!pretty || count <= 1 || !items.some(isLong)) return `${open}${items.join(pretty ? ", " : ",")}${close}`
  const lineBreak = `\n${"  ".repeat(depth + 1)}`
  return `${open}${afterKey ? lineBreak : " "}${items.join(`,${lineBreak}`)} ${close}`
}

export const jsonText = (json: Json, pretty: boolean): string => layOut(json, pretty, 0, false)
