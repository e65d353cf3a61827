/**
 * Errors of sockets, queues, rings and channels: Flow-IPC's category `ipc/transport`, with its names and numbers.
 *
 * @since 0.1.0
 */
import * as Data from "effect/Data"
import { codedErrors, describe, type ErrorFields } from "./internal/coded.ts"

const transport = codedErrors("ipc/transport")

/**
 * A send came after `endSending`.
 *
 * @category errors
 * @since 0.1.0
 */
export class SendsFinishedCannotSend extends transport(
  "SendsFinishedCannotSend",
  1,
  "sending has been ended, so nothing more can be sent",
) {}

/**
 * The peer closed gracefully: the normal end of a pipe.
 *
 * @category errors
 * @since 0.1.0
 */
export class ReceivesFinishedCannotReceive extends transport(
  "ReceivesFinishedCannotReceive",
  2,
  "the peer has finished sending, and everything it sent has been received",
) {}

/**
 * A send came after the receiving side found the connection broken.
 *
 * @category errors
 * @since 0.1.0
 */
export class LowLvlTransportHosedCannotSend extends transport(
  "LowLvlTransportHosedCannotSend",
  3,
  "cannot send, because the connection has broken; open a new one",
) {}

/**
 * Nothing is left to receive, and the sending side has found the connection broken.
 *
 * @category errors
 * @since 0.1.0
 */
export class LowLvlTransportHosedCannotReceive extends transport(
  "LowLvlTransportHosedCannotReceive",
  4,
  "cannot receive, because the connection has broken; open a new one",
) {}

/**
 * Credentials were asked of a broken connection.
 *
 * @category errors
 * @since 0.1.0
 */
export class LowLvlTransportHosed extends transport(
  "LowLvlTransportHosed",
  5,
  "the connection has broken; open a new one",
) {}

/**
 * Descriptors arrived that belong to no message, or were cut off.
 *
 * @category errors
 * @since 0.1.0
 */
export class LowLvlUnexpectedStreamPayloadBeyondHndl extends transport(
  "LowLvlUnexpectedStreamPayloadBeyondHndl",
  6,
  "descriptors arrived out of place or incomplete",
) {}

/**
 * The next blob is longer than the caller's buffer. It stays in the pipe.
 *
 * @category errors
 * @since 0.1.0
 */
export class MessageSizeExceedsUserStorage extends transport(
  "MessageSizeExceedsUserStorage",
  7,
  "the next blob does not fit the buffer; pass one of maxBlobSize bytes",
) {}

/**
 * A blob was asked for, and the next message has a descriptor. It stays in the pipe.
 *
 * @category errors
 * @since 0.1.0
 */
export class BlobReceiverGotNonBlob extends transport(
  "BlobReceiverGotNonBlob",
  8,
  "the next message carries a descriptor; take it with receiveHandle",
) {}

/**
 * Nothing arrived within the idle timeout.
 *
 * @category errors
 * @since 0.1.0
 */
export class ReceiverIdleTimeout extends transport(
  "ReceiverIdleTimeout",
  9,
  "the peer was silent for too long; have it call autoPing, or raise the idle timeout",
) {}

/**
 * The peer did not begin with a valid protocol version, or listens for a protocol that we do not speak.
 *
 * @category errors
 * @since 0.1.0
 */
export class ProtocolNegotiationOpposingVerInvalid extends transport(
  "ProtocolNegotiationOpposingVerInvalid",
  10,
  "the peer speaks a protocol that we do not; check that both ends use the same transport, and version 1 of Flow-IPC's protocol",
) {}

/**
 * The peer's protocol is older than the oldest that we speak.
 *
 * @category errors
 * @since 0.1.0
 */
export class ProtocolNegotiationOpposingVerTooOld extends transport(
  "ProtocolNegotiationOpposingVerTooOld",
  11,
  "the peer's protocol version is too old; upgrade it",
) {}

/**
 * The call was refused and changed nothing.
 *
 * @category errors
 * @since 0.1.0
 */
export class InvalidArgument extends transport("InvalidArgument", 12, "invalid argument") {}

/**
 * The time allowed for the call ran out.
 *
 * @category errors
 * @since 0.1.0
 */
export class Timeout extends transport("Timeout", 13, "timed out") {}

/**
 * A wait on a queue was ended by `interruptSends` or `interruptReceives`.
 *
 * @category errors
 * @since 0.1.0
 */
export class Interrupted extends transport(
  "Interrupted",
  14,
  "the wait was interrupted; allow the operation again to go on",
) {}

/**
 * The resource's Scope closed before or during the call.
 *
 * @category errors
 * @since 0.1.0
 */
export class ObjectShutdownAbortedCompletionHandler extends transport(
  "ObjectShutdownAbortedCompletionHandler",
  15,
  "its Scope has closed; keep the Scope open while it is in use",
) {}

/**
 * A message is longer than the queue's message size, or a buffer shorter.
 *
 * @category errors
 * @since 0.1.0
 */
export class MqMessageSizeOverOrUnderflow extends transport(
  "MqMessageSizeOverOrUnderflow",
  16,
  "the size does not fit the queue's message size",
) {}

/**
 * A bipc queue is corrupt, or a process died holding its lock.
 *
 * @category errors
 * @since 0.1.0
 */
export class MqBipcMiscLibraryError extends transport(
  "MqBipcMiscLibraryError",
  17,
  "the queue is unusable; remove it and create it again",
) {}

/**
 * The queue has a sender already.
 *
 * @category errors
 * @since 0.1.0
 */
export class BlobStreamMqSenderExists extends transport(
  "BlobStreamMqSenderExists",
  18,
  "the queue has a sender already; if that one crashed, remove the queue",
) {}

/**
 * The queue has a receiver already.
 *
 * @category errors
 * @since 0.1.0
 */
export class BlobStreamMqReceiverExists extends transport(
  "BlobStreamMqReceiverExists",
  19,
  "the queue has a receiver already; if that one crashed, remove the queue",
) {}

/**
 * The queue holds a control message that the protocol does not have.
 *
 * @category errors
 * @since 0.1.0
 */
export class BlobStreamMqReceiverBadCtlCmd extends transport(
  "BlobStreamMqReceiverBadCtlCmd",
  20,
  "the peer sent an unknown control message; check that only an MqStream writes to the queue",
) {}

/**
 * `trySend` or `tryReceive` would have had to wait. Nothing was sent or taken.
 *
 * @category errors
 * @since 0.1.0
 */
export class SyncIoWouldBlock extends transport(
  "SyncIoWouldBlock",
  21,
  "the call would have to wait; try again later",
) {}

/**
 * The peer went away without a graceful close: it crashed, was killed or dropped the connection. `category` and `code`
 * are what Flow-IPC reports: `asio.misc` 2 for the end of the stream, or `system` and the errno.
 *
 * @category errors
 * @since 0.1.0
 */
export class ConnectionLost extends Data.TaggedError("ConnectionLost")<
  ErrorFields & { readonly category: "asio.misc" | "system"; readonly code: number }
> {
  override get message(): string {
    return describe("the peer went away without closing; connect again once it is back", this)
  }
}

/**
 * The peer wrote something that the protocol does not allow, and that Flow-IPC has no code for.
 *
 * @category errors
 * @since 0.1.0
 */
export class ProtocolViolation extends Data.TaggedError("ProtocolViolation")<ErrorFields> {
  override get message(): string {
    return describe("the peer broke the protocol", this)
  }
}
