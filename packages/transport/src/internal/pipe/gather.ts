import * as Effect from "effect/Effect"
import type { BlobSender, SendError } from "../../Pipe.ts"
import { customResource } from "../custom/customPort.ts"
import { isBytes, joined } from "./bytes.ts"
import { invalid } from "./options.ts"
import { type Outlet, whenReady } from "./Outlet.ts"
import { flush, outletsOf, problemWithLength } from "./sender.ts"
import { shouldYield, spend } from "./turn.ts"

type Parts = ReadonlyArray<Uint8Array>

const NOT_PARTS = "the parts must be an array of Uint8Arrays"

const areParts = (parts: Parts): boolean => Array.isArray(parts) && parts.findIndex((part) => !isBytes(part)) < 0

const lengthOf = (parts: Parts): number => parts.reduce((sum, part) => sum + part.length, 0)

const gatherNow = (outlet: Outlet, parts: Parts): Effect.Effect<void, SendError> => {
  const { refusal, resource } = outlet
  if (refusal !== undefined) return Effect.fail(refusal)
  if (!areParts(parts)) return invalid(resource, NOT_PARTS)
  const length = lengthOf(parts)
  const problem = problemWithLength(outlet, length, false)
  if (problem !== undefined) return invalid(resource, problem)
  spend(length)
  outlet.writeGathered(parts, length)
  return flush(outlet)
}

export const sendGathered = (sender: BlobSender, parts: Parts): Effect.Effect<void, SendError> => {
  const outlet = outletsOf(sender)?.[0]
  const send = Effect.suspend(() => {
    if (outlet !== undefined) return whenReady(outlet, () => gatherNow(outlet, parts))
    if (!areParts(parts)) return invalid(customResource(sender.nickname), NOT_PARTS)
    return sender.send(joined(parts, lengthOf(parts)))
  })
  return Effect.suspend(() => (shouldYield() ? Effect.andThen(Effect.yieldNow, send) : send))
}
