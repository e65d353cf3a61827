import { join } from "node:path"
import { expect, it } from "vitest"
import { typeCheck } from "../../../test/support/typeCheck.ts"

it("a wrong field, handler kind, response kind or metadata does not compile", () => {
  expect(typeCheck([join(import.meta.dirname, "fixtures/types.ts")], { declaration: false })).toEqual(["", 0])
})
