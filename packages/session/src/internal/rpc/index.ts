// What a protocol of another package needs. It imports `effect/rpc`, so reach it through `loadOnUse`.
export { codecFor } from "./codec.ts"
export type { Listener } from "./Dispatcher.ts"
export { bodyOf, type Message, type Request, type RequestId } from "./envelope.ts"
export { CallerSession } from "./CallerSession.ts"
export { isInterruption } from "./Switchboard.ts"
export { type Limits, limitsOf, openWire, type Wire } from "./wire.ts"
