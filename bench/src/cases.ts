import { cases as arena } from "./cases/arena.ts"
import { cases as budgets } from "./cases/budgets.ts"
import { cases as capnp } from "./cases/capnp.ts"
import { cases as echo } from "./cases/echo.ts"
import { cases as messages } from "./cases/messages.ts"
import { cases as oneWay } from "./cases/oneWay.ts"
import { cases as rpc } from "./cases/rpc.ts"
import type { Case } from "./harness.ts"

export const cases: ReadonlyArray<Case> = [echo, oneWay, messages, capnp, rpc, arena, budgets].flat()
