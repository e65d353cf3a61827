// Apart from the rest of RPC, since importing the package loads it.
import * as Context from "effect/Context"
import type { Session } from "../../Session.ts"

export const CallerSession = Context.Reference<Session | undefined>("effect-ipc/IpcRpc/CallerSession", {
  defaultValue: () => undefined,
})
