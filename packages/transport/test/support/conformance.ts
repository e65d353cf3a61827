import { assert, describe, it } from "@effect/vitest"
import { Effect, Exit, Fiber, Scope, Stream } from "effect"
import { NativeHandle } from "#core"
import type { Pipe } from "../../src/index.ts"
import { closeSync, openSync, readFileSync } from "node:fs"
import { seeded } from "../../../../test/support/random.ts"
import { resourceCounts } from "../../../../test/support/resources.ts"

/** Makes two connected ends, each in its own Scope. */
export type Connect<P> = (
  scopes: readonly [Scope.Scope, Scope.Scope],
  options?: Pipe.Options,
) => Effect.Effect<readonly [P, P], unknown, Scope.Scope>

export const opening =
  <P>(connect: Connect<P>) =>
  (options?: Pipe.Options) =>
    Effect.gen(function* () {
      const scope = yield* Effect.scope
      const scopes = [yield* Scope.fork(scope), yield* Scope.fork(scope)] as const
      const [a, b] = yield* connect(scopes, { closeTimeout: 200, ...options })
      const close = (index: 0 | 1, exit: Exit.Exit<unknown, unknown> = Exit.void) => Scope.close(scopes[index], exit)
      return { a, b, close }
    })

export const tagOf = <A, E extends { _tag: string }, R>(effect: Effect.Effect<A, E, R>) =>
  Effect.map(Effect.flip(effect), (error) => error._tag)

export const numbered = (number: number, length = 8) => {
  const blob = new Uint8Array(length).fill(number)
  new DataView(blob.buffer).setUint32(0, number)
  return blob
}
export const numberOf = (blob: Uint8Array) => new DataView(blob.buffer, blob.byteOffset).getUint32(0)
const range = (count: number) => Array.from({ length: count }, (_, index) => index)

/** Sends until the pipe pushes back, and yields how many blobs it took. */
export const fillUp = (sender: Pipe.BlobSender, length = Math.min(4096, sender.maxBlobSize)) =>
  Effect.gen(function* () {
    for (let count = 0, refusals = 0; ;) {
      assert.isBelow(count * length, 4 << 20, "the pipe never pushed back")
      const exit = yield* Effect.exit(sender.trySend(numbered(count, length)))
      if (Exit.isSuccess(exit)) count++
      // The other end may still read ahead.
      else if (++refusals > 3) return count
      else yield* Effect.sleep(5)
    }
  })

/** The contract of every transport. */
export const blobConformance = (name: string, connect: Connect<Pipe.BlobPipe>) =>
  describe(`${name} keeps the pipe contract`, () => {
    const open = opening(connect)

    it.live("gives aligned blobs that neither a neighbour's change nor its transfer can touch", () =>
      Effect.gen(function* () {
        const { a, b } = yield* open()
        const length = Math.min(101, a.maxBlobSize)
        const pass = (number: number) => Effect.andThen(a.send(numbered(number, length)), b.receive)
        const [first, second] = [yield* pass(1), yield* pass(2)]
        first.fill(9)
        // Node 20 copies a buffer that cannot be transferred, and later versions throw.
        yield* Effect.ignore(Effect.try(() => structuredClone(first, { transfer: [first.buffer as ArrayBuffer] })))
        assert.deepStrictEqual([second, yield* pass(3)], [numbered(2, length), numbered(3, length)])
        assert.strictEqual(second.byteOffset % 8, 0)
      }),
    )

    for (const spin of [0, 0.05]) {
      it.live(`carries blobs of every size whole and in order, both ways at once (spin ${spin} ms)`, () =>
        Effect.gen(function* () {
          const { a, b } = yield* open({ spin })
          const random = seeded(1)
          const pool = random.bytes(a.maxBlobSize + 256)
          const edges = [1, 7, 8, 9, 511, 512, 513, 4094, 4096, 8191, 8192, a.maxBlobSize - 1, a.maxBlobSize]
          const sizes = [...edges, ...range(600).map(() => random.int(1, random.pick([40, 3000, a.maxBlobSize])))]
          const blobs = sizes
            .map((size) => Math.min(size, a.maxBlobSize))
            .map((size, index) => pool.subarray(index % 256, (index % 256) + size))
          const talk = (pipe: Pipe.BlobPipe) =>
            Effect.zipWith(
              Effect.andThen(Effect.forEach(blobs, pipe.send), pipe.endSending),
              Stream.runCollect(pipe.blobs),
              (_, received) => received,
              { concurrent: true },
            )
          for (const received of yield* Effect.all([talk(a), talk(b)], { concurrency: 2 })) {
            assert.strictEqual(received.length, blobs.length)
            assert.strictEqual(
              received.findIndex((blob, index) => Buffer.compare(blob, blobs[index]!) !== 0),
              -1,
            )
          }
        }),
      )
    }

    it.live("refuses a bad blob and stays usable", () =>
      Effect.gen(function* () {
        const { a, b } = yield* open()
        for (const blob of [new Uint8Array(0), new Uint8Array(a.maxBlobSize + 1), "text", new Uint16Array(2), null]) {
          assert.strictEqual(yield* tagOf(a.send(blob as Uint8Array)), "InvalidArgument")
        }
        assert.strictEqual(yield* tagOf(a.sendAll([numbered(1), new Uint8Array(0)])), "InvalidArgument")
        assert.strictEqual(yield* tagOf(a.autoPing(0)), "InvalidArgument")
        assert.strictEqual(numberOf(yield* b.receive), 1)
      }),
    )

    it.live("lets the caller reuse its buffer, even when the blob had to wait", () =>
      Effect.gen(function* () {
        const { a, b } = yield* open()
        const buffer = new Uint8Array(Math.min(4096, a.maxBlobSize))
        yield* Effect.forEach(range(400), (index) => Effect.suspend(() => a.send(buffer.fill(index)))).pipe(
          Effect.andThen(a.endSending),
          Effect.forkChild,
        )
        yield* Effect.sleep(20)
        const received = yield* Stream.runCollect(b.blobs)
        assert.deepStrictEqual(
          received.map((blob) => [blob[0], blob.at(-1)]),
          range(400).map((index) => [index & 255, index & 255]),
        )
      }),
    )

    it.live("ends one direction gracefully and leaves the other open", () =>
      Effect.gen(function* () {
        const { a, b } = yield* open()
        yield* a.sendAll(range(3).map((index) => numbered(index)))
        yield* a.endSending
        yield* a.endSending
        assert.strictEqual(yield* tagOf(a.send(numbered(9))), "SendsFinishedCannotSend")
        assert.deepStrictEqual((yield* Stream.runCollect(b.blobs)).map(numberOf), [0, 1, 2])
        assert.strictEqual(yield* tagOf(b.receive), "ReceivesFinishedCannotReceive")
        yield* b.send(numbered(4))
        assert.strictEqual(numberOf(yield* a.receive), 4)
      }),
    )

    it.live("pushes back, sends nothing of an interrupted send, and delivers the rest", () =>
      Effect.gen(function* () {
        const { a, b } = yield* open()
        const count = yield* fillUp(a)
        assert.strictEqual(yield* tagOf(a.trySend(numbered(0))), "SyncIoWouldBlock")
        assert.strictEqual(yield* tagOf(Effect.timeout(a.send(numbered(999_999)), 20)), "TimeoutError")
        yield* Effect.forkChild(Effect.andThen(a.send(numbered(count)), a.endSending))
        assert.deepStrictEqual((yield* Stream.runCollect(b.blobs)).map(numberOf), range(count + 1))
      }),
    )

    it.live("gives each blob to exactly one of many fibers, however they are interrupted", () =>
      Effect.gen(function* () {
        const { a, b } = yield* open()
        const random = seeded(2)
        const received: Array<number> = []
        const receiver = Effect.suspend(() => Effect.timeoutOption(b.receive, random.int(0, 2))).pipe(
          Effect.map((blob) => blob._tag === "Some" && received.push(numberOf(blob.value))),
          Effect.forever,
          Effect.catchTag("ReceivesFinishedCannotReceive", () => Effect.void),
        )
        const receivers = yield* Effect.forEach(range(5), () => Effect.forkChild(receiver))
        yield* Effect.forEach(range(500), (index) => Effect.delay(a.send(numbered(index)), random.int(0, 3)), {
          concurrency: 20,
        })
        yield* a.endSending
        yield* Fiber.joinAll(receivers)
        assert.deepStrictEqual(
          received.toSorted((x, y) => x - y),
          range(500),
        )
      }),
    )

    it.live("tries without suspending, and receives into the caller's buffer", () =>
      Effect.gen(function* () {
        const { a, b } = yield* open()
        assert.strictEqual(Effect.runSync(tagOf(b.tryReceive)), "SyncIoWouldBlock")
        for (const index of range(3)) Effect.runSync(a.trySend(numbered(index, 100)))
        assert.deepStrictEqual(Effect.runSync(b.tryReceive), numbered(0, 100))
        assert.strictEqual(yield* tagOf(b.receiveInto(new Uint8Array(99))), "MessageSizeExceedsUserStorage")
        const target = new Uint8Array(200).subarray(50)
        assert.strictEqual(Effect.runSync(b.tryReceiveInto(target)), 100)
        assert.deepStrictEqual(target.slice(0, 100), numbered(1, 100))
        assert.strictEqual(yield* b.receiveInto(target), 100)
        assert.strictEqual(numberOf(target), 2)
      }),
    )

    it.live("wakes a waiting fiber after a try took the blob before its own", () =>
      Effect.gen(function* () {
        const { a, b } = yield* open({ spin: 0 })
        const waiting = yield* Effect.forkChild(b.receive)
        yield* Effect.sleep(10)
        Effect.runSync(Effect.all([a.trySend(numbered(1)), a.trySend(numbered(2)), b.tryReceive]))
        assert.strictEqual(numberOf(yield* Fiber.join(waiting)), 2)
      }),
    )

    it.live("times out on silence, but not on pings, unread input or a blocked event loop", () =>
      Effect.gen(function* () {
        const { a, b } = yield* open()
        yield* a.autoPing(10)
        yield* b.idleTimeout(200)
        yield* a.idleTimeout(40)
        yield* b.send(numbered(1))
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 300)
        assert.strictEqual(yield* tagOf(Effect.timeout(b.receive, 300)), "TimeoutError")
        assert.strictEqual(numberOf(yield* a.receive), 1)
        assert.strictEqual(yield* tagOf(a.receive), "ReceiverIdleTimeout")
        yield* a.send(numbered(2))
        assert.strictEqual(numberOf(yield* b.receive), 2)
      }),
    )

    it.live("flushes what send accepted when the Scope closes", () =>
      Effect.gen(function* () {
        const { a, b, close } = yield* open({ closeTimeout: "30 seconds" })
        const count = yield* fillUp(a)
        yield* Effect.forkChild(close(0))
        assert.deepStrictEqual((yield* Stream.runCollect(b.blobs)).map(numberOf), range(count))
      }),
    )

    it.live("closes although neither end reads", () =>
      Effect.gen(function* () {
        const { a, b, close } = yield* open({ closeTimeout: "1 hour" })
        yield* Effect.all([fillUp(a), fillUp(b)])
        yield* Effect.all([close(0), close(1)], { concurrency: 2 })
        assert.strictEqual(yield* tagOf(a.receive), "ObjectShutdownAbortedCompletionHandler")
      }),
    )

    it.live("fails waiting and later calls once the Scope has closed", () =>
      Effect.gen(function* () {
        const { a, close } = yield* open()
        const waiting = yield* Effect.forkChild(tagOf(a.receive), { startImmediately: true })
        yield* close(0)
        const tags = yield* Effect.all([Fiber.join(waiting), tagOf(a.send(numbered(1))), tagOf(a.tryReceive)])
        assert.deepStrictEqual(new Set(tags), new Set(["ObjectShutdownAbortedCompletionHandler"]))
      }),
    )

    it.live("leaves no descriptor or mapping behind", () =>
      Effect.gen(function* () {
        const use = Effect.scoped(
          Effect.flatMap(open(), ({ a, b }) => Effect.all([a.send(numbered(1)), b.receive, b.send(numbered(2))])),
        )
        yield* use
        const before = resourceCounts()
        yield* Effect.replicateEffect(use, 5)
        assert.deepStrictEqual(resourceCounts(), before)
      }),
    )
  })

export const fileWith = (text: string) => NativeHandle.anonymousFile(Buffer.from(text))
export const textIn = (handle: { fd: number } | undefined) => readFileSync(`/proc/self/fd/${handle!.fd}`, "utf8")

/** What a transport that carries descriptors adds. */
export const handleConformance = (name: string, connect: Connect<Pipe.HandlePipe>) =>
  describe(`${name} carries descriptors`, () => {
    const open = opening(connect)

    it.live("pairs each with its message, though the sender closes its copy at once", () =>
      Effect.gen(function* () {
        const { a, b } = yield* open()
        const random = seeded(3)
        const plan = range(400).map(() => ({ fd: random.next() < 0.5, length: random.pick([0, 8, 8, 5000, 60_000]) }))
        const sent = plan.filter(({ fd, length }) => fd || length > 0)
        yield* Effect.forEach(sent, ({ fd, length }, index) =>
          Effect.gen(function* () {
            const handle = fd ? yield* fileWith(`file ${index}`) : undefined
            yield* a.sendHandle({ handle, blob: length > 0 ? numbered(index, length) : undefined })
          }).pipe(Effect.scoped),
        ).pipe(Effect.andThen(a.endSending), Effect.forkChild)
        yield* Effect.sleep(30)
        const received = yield* b.handles.pipe(
          Stream.mapEffect(({ handle, blob }) =>
            Effect.as(handle?.close ?? Effect.void, [handle && textIn(handle), blob.length]),
          ),
          Stream.runCollect,
        )
        assert.deepStrictEqual(
          received,
          sent.map(({ fd, length }, index) => [fd ? `file ${index}` : undefined, length]),
        )
      }),
    )

    it.live("refuses a descriptor that is not open, and stays usable", () =>
      Effect.gen(function* () {
        const { a, b } = yield* open()
        for (const handle of [-1, 1.5, 1_000_000]) {
          assert.include(yield* Effect.flip(a.sendHandle({ handle })), { _tag: "SystemError", errnoName: "EBADF" })
        }
        assert.strictEqual(yield* tagOf(a.sendHandle({})), "InvalidArgument")
        yield* a.trySendHandle({ handle: yield* fileWith("fine") })
        assert.strictEqual(textIn((yield* b.receiveHandle).handle), "fine")
      }),
    )

    it.live("closes received and unread descriptors with the Scope, but not a disowned one", () =>
      Effect.gen(function* () {
        const file = openSync("/dev/null", "r")
        const use = Effect.gen(function* () {
          const { a, b } = yield* open()
          yield* Effect.replicateEffect(a.sendHandle({ handle: file }), 12)
          yield* b.receiveHandle
          return yield* (yield* b.receiveHandle).handle!.disown
        }).pipe(Effect.scoped)
        closeSync(yield* use)
        const before = resourceCounts()
        const kept = yield* use
        assert.match(readFileSync(`/proc/self/fdinfo/${kept}`, "utf8"), /flags:\s+02\d{6}\n/, "close-on-exec")
        closeSync(kept)
        assert.deepStrictEqual(resourceCounts(), before)
        closeSync(file)
      }),
    )
  })
