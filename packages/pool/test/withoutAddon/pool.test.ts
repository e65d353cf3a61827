import { describe, expect, it } from "@effect/vitest"
import { SharedArray } from "../../../session/src/index.ts"
import { contract } from "../contract.ts"

it("has no shared memory", () => expect(SharedArray.isAvailable()).toBe(false))

describe("a pool with no addon", () => contract({ fastPath: false }))
