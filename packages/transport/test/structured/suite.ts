import { describe } from "@effect/vitest"
import { bounds } from "./bounds.ts"
import { contents } from "./contents.ts"
import { routing } from "./routing.ts"
import type { Carrier } from "./support.ts"

/** The contract of a structured channel, whatever carries it. */
export const structuredConformance = (name: string, carrier: Carrier) =>
  describe(`A structured channel over ${name}`, () => {
    routing(carrier)
    contents(carrier)
    bounds(carrier)
  })
