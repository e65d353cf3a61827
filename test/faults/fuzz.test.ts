// EFFECT_IPC_FUZZ_SCALE multiplies the number of rounds, and EFFECT_IPC_FUZZ_SEED picks others.
import { describe, expect, it } from "@effect/vitest"
import { Effect, Exit, Stream } from "effect"
import { Session, SessionServer } from "effect-ipc"
import { afterEach, vi } from "vitest"
import { BLOB, Outlet } from "../../packages/transport/src/internal/pipe/Outlet.ts"
import { CAPACITY, DATA_START, MAX_BLOB_SIZE, RING_BYTES } from "../../packages/transport/src/internal/ring/layout.ts"
import { CORRUPT, EMPTY, RingReader } from "../../packages/transport/src/internal/ring/RingReader.ts"
import { RingWriter } from "../../packages/transport/src/internal/ring/RingWriter.ts"
import { fuzzRounds, fuzzSeed, fuzzTimeout } from "../support/fuzz.ts"
import { type Random, seeded } from "../support/random.ts"
import { leavesNoTrace } from "./inProcess.ts"
import { answer, echo, firstChannel } from "./messages.ts"
import { stage } from "./support.ts"

afterEach(() => void vi.restoreAllMocks())

const mutate = (random: Random, frame: Uint8Array): Uint8Array => {
  const choice = random.next()
  if (choice < 0.1) return frame.subarray(0, random.int(1, frame.length))
  if (choice < 0.15) return random.bytes(8 * random.int(1, 8))
  // Most of a log-in is empty pointers, so aim near bytes that say something.
  const marks = [0, ...frame.subarray(0, 512).keys()].filter((at) => at === 0 || frame[at] !== 0)
  for (let left = random.int(1, 3); left > 0; left--) {
    const at = Math.min((random.pick(marks) & ~3) + random.int(0, 3), frame.length - 1)
    frame[at] = random.pick([
      0,
      1,
      0x7f,
      0xff,
      frame[at]! + 1,
      frame[at]! ^ (1 << random.int(0, 7)),
      random.int(0, 255),
    ])
  }
  return frame
}

/** Damages, or repeats, the frame of that number among all that either side writes. Gives the count so far. */
const tamper = (random: Random, target: number) => {
  vi.restoreAllMocks()
  // oxlint-disable-next-line typescript/unbound-method
  const { write } = Outlet.prototype
  let count = 0
  vi.spyOn(Outlet.prototype, "write").mockImplementation(function (this: Outlet, bytes, start, end, descriptors) {
    if (count++ !== target) return write.call(this, bytes, start, end, descriptors)
    const frame = Uint8Array.from(bytes.subarray(start, end))
    if (random.next() < 0.1) write.call(this, frame, 0, frame.length)
    const damaged = mutate(random, frame)
    write.call(this, damaged, 0, damaged.length, descriptors)
  })
  return () => count
}

describe("log-ins, metadata, channel opens, fast-path frames and lending records", () => {
  it.live.each(["ring/heap", "socket/heap", "bipc-mq/classic", "socket/jemalloc"])(
    "work or fail with a typed error when one frame is damaged, and leak nothing, on %s",
    (setup) =>
      Effect.gen(function* () {
        const { app, fastPath, leftovers } = yield* stage(setup)
        const options = { fastPath, closeTimeout: 20, arenaLimit: 2 ** 20 }
        const conversation = Effect.gen(function* () {
          const server = yield* SessionServer.make(app, options)
          const ours = yield* Session.connect(app, options)
          const theirs = yield* server.accept
          const channel = yield* firstChannel(ours)
          const asking = Effect.gen(function* () {
            for (const bytes of [10, 40_000, 10]) yield* echo(channel, bytes)
            for (const session of [ours, theirs]) yield* session.openChannel()
            for (const session of [ours, theirs]) yield* Stream.runHead(session.incomingChannels)
          })
          yield* Effect.raceFirst(asking, answer(yield* firstChannel(theirs)))
        }).pipe(Effect.scoped)

        const counted = tamper(seeded(0), -1)
        yield* conversation
        const frames = counted()
        const outcomes = new Set<string>()
        for (const [round, random] of [...fuzzRounds(40)].entries()) {
          tamper(random, random.int(0, frames - 1))
          // A frame may now promise one that never comes.
          const exit = yield* leavesNoTrace(Effect.timeout(conversation, 250), `seed ${fuzzSeed}, round ${round}`)
          outcomes.add(Exit.isSuccess(exit) ? "worked" : String(exit.cause).slice(0, 60))
          expect(leftovers(), `seed ${fuzzSeed}, round ${round}`).toEqual([])
        }
        expect(outcomes.size).toBeGreaterThan(3)
      }),
    fuzzTimeout,
  )
})

describe("ring records", () => {
  /** Writes and reads in random turns. `meddle` runs between them. */
  const exercise = (random: Random, meddle: (words: Int32Array, near: number) => void, isIntact: boolean) => {
    const buffer = new ArrayBuffer(RING_BYTES)
    const [writer, reader, words] = [new RingWriter(buffer), new RingReader(buffer), new Int32Array(buffer)]
    const source = new Uint8Array(MAX_BLOB_SIZE)
    const lengths: Array<number> = []
    let read = 0
    for (let step = 0; step < 300 && !writer.isCorrupt; step++) {
      for (let left = random.int(0, 8); left > 0; left--) {
        const length = random.int(1, random.pick([16, 3000, MAX_BLOB_SIZE]))
        const descriptors = random.next() < 0.05 ? random.int(1, 16) : 0
        // As RingOutlet does, which must not go round for ever.
        let fits = false
        for (let tries = 0; !(fits = writer.reserve(descriptors, length)) && !writer.isCorrupt && writer.sleep();) {
          if (++tries > 2) throw new Error("The writer neither finds room nor sleeps")
        }
        if (!fits) break
        source[0] = source[length - 1] = lengths.push(length)
        writer.write(BLOB, descriptors, source, 0, length)
        if (random.next() < 0.05) writer.addBallast(random.int(1, 60 * 1024))
      }
      meddle(words, Math.max(DATA_START, reader.start + reader.length) >> 2)
      for (let left = random.int(0, 8), kind; left > 0 && (kind = reader.next()) !== EMPTY; left--, reader.skip()) {
        if (kind === CORRUPT) return "corrupt"
        if (kind !== BLOB) continue
        const { bytes, length, start } = reader
        if (start < DATA_START || start + length > DATA_START + CAPACITY) throw new Error("A record leaves the ring")
        const isNext =
          length === lengths[read++] && bytes[start] === read % 256 && bytes[start + length - 1] === read % 256
        if (isIntact && !isNext) throw new Error(`Record ${read} is wrong`)
      }
    }
    return writer.isCorrupt ? "bad position" : read > 300 ? "flowed" : "stuck"
  }

  it(
    "arrive whole and in order, at any size and pace",
    () => {
      for (const random of fuzzRounds(30)) {
        expect(exercise(random, () => {}, true)).toBe("flowed")
      }
    },
    fuzzTimeout,
  )

  it(
    "stay within the ring, whatever is written to its headers and indexes",
    () => {
      const outcomes = new Set<string>()
      for (const random of fuzzRounds(300)) {
        const meddle = (words: Int32Array, near: number) => {
          if (random.next() > 0.2) return
          const at = random.pick([0, 32, 64, 65, near + random.int(0, 2), near + random.int(0, 2)])
          words[at] = random.pick([
            0,
            -1,
            words[at]! + random.int(-9, 9),
            (random.int(0, 6) << 24) | random.int(0, 2 ** 21),
          ])
        }
        outcomes.add(exercise(random, meddle, false))
      }
      expect([...outcomes]).toEqual(expect.arrayContaining(["corrupt", "bad position"]))
    },
    fuzzTimeout,
  )
})
