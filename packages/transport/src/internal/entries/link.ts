// All that channels, RPC, pools and topics know of the layers below them. docs/architecture.md describes it.
export { openArrayLink } from "../link/arrayLink.ts"
export type { Backing } from "../link/Backing.ts"
export { build, Built } from "../link/Built.ts"
export type { Codec, Frame, FrameWriter, Loan } from "../link/Codec.ts"
export { Draft, inArenaOrHeap, inHeap, Scratch, type SegmentSource } from "../link/Draft.ts"
export { asPipeEnd, isBuildError, type LinkEnd, type PostError, problemWithLimits } from "../link/errors.ts"
export { FastCodec, HEADER_BYTES, setHeader } from "../link/FastCodec.ts"
export { FastLink, type FastLinkOptions, type FastPath } from "../link/FastLink.ts"
export type { Start } from "../link/flowIpc/Authenticator.ts"
export { defaultToken, nilToken, parseToken, printToken, sameToken, type Token } from "../link/flowIpc/token.ts"
export { forEachMessage } from "../link/forEachMessage.ts"
export { dropIncoming, type Incoming, NOTICE, signalOf, SKIPPED } from "../link/Incoming.ts"
export { LendingRecords, readRecord, type RecordCarrier } from "../link/LendingRecords.ts"
export type { Link, Listener } from "../link/Link.ts"
export { openBacking, resourceOf } from "../link/openBacking.ts"
export { MAX_INLINE_BYTES, noParts, Outgoing } from "../link/Outgoing.ts"
export { copyOfPart, type MessageLimits, type PartReader } from "../link/PartReader.ts"
export { Received } from "../link/Received.ts"
export {
  type Attempt,
  awaitPosted,
  blocked,
  failureOf,
  type Outcome,
  type Posted,
  refused,
  refusedBy,
  SendQueue,
  sent,
  type Waiting,
} from "../link/SendQueue.ts"
export { makeSessionChannel, type SessionContext, sessionContextOf } from "../link/sessionChannel.ts"
export { withWords } from "../pipe/bytes.ts"
export { duration, invalid } from "../pipe/options.ts"
export { makePipe, type Port, showPorts } from "../pipe/Port.ts"
export { untilClosed } from "../pipe/receiver.ts"
export { countCopy } from "../pipe/traffic.ts"
export { shouldYield, spend } from "../pipe/turn.ts"
