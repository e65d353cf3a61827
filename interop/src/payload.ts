import type { Capnp, StructuredChannel } from "effect-ipc"
import type { Body, Payload } from "./peer.capnp.ts"
import { fnv1a, textIn } from "./script.ts"

/** Gives a payload `bytes` bytes, in parts of at most `part` (0 for one part), which `write` fills in place. */
export const initParts = (
  payload: Capnp.Builder<typeof Payload>,
  bytes: number,
  part: number,
  write: (target: Uint8Array, offset: number) => void,
): void => {
  if (bytes === 0) return
  const size = part || bytes
  const parts = payload.initParts(Math.ceil(bytes / size))
  for (let offset = 0; offset < bytes; offset += size)
    write(parts.init(offset / size, Math.min(size, bytes - offset)), offset)
}

/** The members of a `request`, `note` or `response` event. */
export const describe = (
  { number, text, parts }: Capnp.Reader<typeof Payload>,
  { handle }: Pick<StructuredChannel.Message<typeof Body>, "handle">,
): object => {
  let bytes = 0
  let hash = fnv1a(new Uint8Array(0))
  for (const part of parts) {
    bytes += part.length
    hash = fnv1a(part, hash)
  }
  return { number, text, parts: parts.length, bytes, fnv1a: hash, fd: textIn(handle) }
}

/** Reads the root and, if `wholly`, every word. */
export const checksum = ({ text, parts }: Capnp.Reader<typeof Payload>, wholly: boolean): number => {
  let sum = text.length + parts.length
  for (const part of wholly ? parts : []) {
    const words = new Int32Array(part.buffer, part.byteOffset, part.length >> 2)
    for (let index = 0; index < words.length; index++) sum = (sum + words[index]!) | 0
  }
  return sum
}
