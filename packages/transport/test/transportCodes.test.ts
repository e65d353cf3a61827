// Each code of Flow-IPC's `ipc/transport`, from its real cause.
import { assert, it } from "@effect/vitest"
import { Effect, type Scope } from "effect"
import { ErrorCode, ProtocolNegotiator } from "#core"
import { MqStream, SocketStream } from "../src/index.ts"
import { fileWith, numbered, opening } from "./support/conformance.ts"
import { connectOver } from "./support/connect.ts"
import { at, receiverOf, scribble, twoHandles, VERSION } from "./support/queues.ts"
import { withRawPeer } from "./support/rawSocket.ts"

type Cause = Effect.Effect<unknown, unknown, Scope.Scope>
const given =
  <A>(setUp: Effect.Effect<A, unknown, Scope.Scope>) =>
  (steps: (subject: A) => Array<Cause>): Cause =>
    Effect.flatMap(setUp, (subject) => {
      const all = steps(subject)
      // Only the last step may fail.
      return Effect.andThen(Effect.orDie(Effect.all(all.slice(0, -1))), all.at(-1)!)
    })

const sockets = given(opening(connectOver(SocketStream))())
const bareSocket = given(Effect.all([withRawPeer, fileWith("")]))
const queue = given(twoHandles("bipc"))
const blob = numbered(1)

const causes: Record<string, Cause> = {
  SENDS_FINISHED_CANNOT_SEND: sockets(({ a }) => [a.endSending, a.send(blob)]),
  RECEIVES_FINISHED_CANNOT_RECEIVE: sockets(({ a, b }) => [a.endSending, b.receive]),
  LOW_LVL_TRANSPORT_HOSED_CANNOT_SEND: bareSocket(([{ pipe, hangUp }]) => [
    hangUp,
    Effect.flip(pipe.receive),
    pipe.send(blob),
  ]),
  // At once, so that the send meets the break before the event loop does.
  LOW_LVL_TRANSPORT_HOSED_CANNOT_RECEIVE: bareSocket(([{ pipe, hangUp }]) => [
    Effect.sync(() => Effect.runSync(Effect.andThen(hangUp, Effect.flip(pipe.trySend(blob))))),
    pipe.receive,
  ]),
  LOW_LVL_TRANSPORT_HOSED: bareSocket(([{ pipe, hangUp }]) => [
    hangUp,
    Effect.flip(pipe.receive),
    pipe.peerCredentials,
  ]),
  LOW_LVL_UNEXPECTED_STREAM_PAYLOAD_BEYOND_HNDL: bareSocket(([{ pipe, write }, file]) => [
    Effect.sync(() => write("01000000", file, file)),
    pipe.receiveHandle,
  ]),
  MESSAGE_SIZE_EXCEEDS_USER_STORAGE: sockets(({ a, b }) => [a.send(blob), b.receiveInto(new Uint8Array(7))]),
  BLOB_RECEIVER_GOT_NON_BLOB: sockets(({ a, b }) => [
    Effect.flatMap(fileWith(""), (handle) => a.sendHandle({ handle })),
    b.receive,
  ]),
  RECEIVER_IDLE_TIMEOUT: sockets(({ a }) => [a.idleTimeout(10), a.receive]),
  PROTOCOL_NEGOTIATION_OPPOSING_VER_INVALID: bareSocket(([{ pipe, write }]) => [
    Effect.sync(() => write("0000")),
    pipe.receive,
  ]),
  // No pipe can meet it while 1 is the oldest version there is. A protocol of the user's own can.
  PROTOCOL_NEGOTIATION_OPPOSING_VER_TOO_OLD: Effect.fromResult(
    ProtocolNegotiator.negotiate({ min: 2, max: 3 }, 1, "peer"),
  ),
  INVALID_ARGUMENT: sockets(({ a }) => [a.send(new Uint8Array(65_535))]),
  TIMEOUT: queue(([a]) => [a.timedReceive(1)]),
  INTERRUPTED: queue(([a]) => [Effect.forkChild(Effect.delay(a.interruptReceives, 1)), a.receive]),
  OBJECT_SHUTDOWN_ABORTED_COMPLETION_HANDLER: sockets(({ a, close }) => [
    Effect.forkChild(Effect.delay(close(0), 1)),
    a.receive,
  ]),
  MQ_MESSAGE_SIZE_OVER_OR_UNDERFLOW: queue(([a]) => [a.send(new Uint8Array(a.messageSize + 1))]),
  MQ_BIPC_MISC_LIBRARY_ERROR: queue(([a]) => [
    Effect.sync(() => scribble(a.name, at.count, Uint8Array.of(a.depth + 1))),
    a.receive,
  ]),
  BLOB_STREAM_MQ_SENDER_EXISTS: queue(([a, b]) => [MqStream.sender(a), MqStream.sender(b)]),
  BLOB_STREAM_MQ_RECEIVER_EXISTS: queue(([a, b]) => [MqStream.receiver(a), MqStream.receiver(b)]),
  BLOB_STREAM_MQ_RECEIVER_BAD_CTL_CMD: given(receiverOf("posix", [...VERSION, "", "0200000000000000"]))((receiver) => [
    receiver.receive,
  ]),
  SYNC_IO_WOULD_BLOCK: sockets(({ a }) => [a.tryReceive]),
}

for (let code = 1; code < ErrorCode.endSentinel("ipc/transport"); code++) {
  const name = ErrorCode.name("ipc/transport", code)
  it.live(`${code} ${name}`, () =>
    Effect.gen(function* () {
      assert.strictEqual(Object.keys(causes).indexOf(name) + 1, code)
      assert.include(yield* Effect.flip(causes[name]!), { category: "ipc/transport", code })
    }),
  )
}
