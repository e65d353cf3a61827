import { quote } from "#core/internal"
import { InvalidValue, MalformedMessage, MessageReleased } from "../CapnpError.ts"

// These throw from a function of their own to keep their callers small enough to inline.

export function malformed(detail: string): never {
  throw new MalformedMessage({ detail })
}

export function released(): never {
  throw new MessageReleased()
}

const show = (value: unknown): string => {
  if (typeof value === "string") return quote(value)
  if (typeof value === "bigint") return `${value}n`
  if (typeof value === "function") return "a function"
  if (typeof value === "object" && value !== null) return Array.isArray(value) ? "an array" : "an object"
  return String(value)
}

export function invalid(field: string, expected: string, value: unknown): never {
  throw new InvalidValue({ field, detail: `expected ${expected}, got ${show(value)}` })
}

export const isStackOverflow = (error: unknown): boolean =>
  error instanceof RangeError && error.message.includes("call stack")
