import { assert, describe, it } from "@effect/vitest"
import { Effect, Stream } from "effect"
import { native } from "#native"
import { fuzzRounds, fuzzSeed, fuzzTimeout } from "../../../test/support/fuzz.ts"
import type { Random } from "../../../test/support/random.ts"
import { resourceCounts } from "../../../test/support/resources.ts"
import { FrameDecoder } from "../src/internal/socket/FrameDecoder.ts"
import { fileWith, tagOf, textIn } from "./support/conformance.ts"
import { fromHex, hex } from "./support/queues.ts"
import { withRawPeer } from "./support/rawSocket.ts"

const long = hex(Uint8Array.from({ length: 300 }, (_, index) => (2 + index) % 251))

describe("SocketStream against a bare socket", () => {
  it.live("writes Flow-IPC's bytes, with each descriptor on its header", () =>
    Effect.gen(function* () {
      const { pipe, read } = yield* withRawPeer
      yield* pipe.sendAll([fromHex("0102030405"), fromHex(long)])
      yield* pipe.sendHandle({ handle: yield* fileWith("first"), blob: fromHex("03040506") })
      yield* pipe.sendHandle({ handle: yield* fileWith("second") })
      yield* Effect.andThen(pipe.autoPing(), pipe.endSending)
      // In the pieces that Flow-IPC reads, which loses a descriptor on any byte but a header's.
      const pieces = [2, 2, 5, 2, 300, 2, 4, 2, 2, 2, 2].map(read).map(({ bytes, descriptors }) => {
        const files = descriptors.map((fd) => textIn({ fd }))
        for (const fd of descriptors) native.close(fd)
        return [bytes, ...files].join(" ")
      })
      const frames = ["0500", "0102030405", "2c01", long, "0400 first", "03040506", "0000 second"]
      assert.deepStrictEqual(pieces, ["0100", ...frames, "ffff", "0000", ""])
    }),
  )

  it.live("reads them, from a peer with a newer version that writes headers and bodies apart", () =>
    Effect.gen(function* () {
      const { pipe, write } = yield* withRawPeer
      for (const piece of ["07", "00", "0500", "0102030405", "ffff", "2c", "01", long]) write(piece)
      write("0400", yield* fileWith("first"))
      write("03040506")
      write("0000", yield* fileWith("second"))
      write("ffff0000")
      const messages = yield* Stream.runCollect(pipe.handles)
      assert.deepStrictEqual(
        messages.map(({ blob, handle }) => [hex(blob), handle && textIn(handle)]),
        [
          ["0102030405", undefined],
          [long, undefined],
          ["03040506", "first"],
          ["", "second"],
        ],
      )
    }),
  )

  const STRAY = "LowLvlUnexpectedStreamPayloadBeyondHndl"
  /** Each `*` attaches a descriptor to its write. */
  const malformed = {
    "version 0": ["0000", "ProtocolNegotiationOpposingVerInvalid"],
    "a negative version": ["ffff", "ProtocolNegotiationOpposingVerInvalid"],
    "a descriptor on the version": ["0100*", STRAY],
    "a descriptor on a ping": ["0100 ffff*", STRAY],
    "two descriptors on a frame": ["0100 0100aa**", STRAY],
    "half a version": ["01", "ConnectionLost"],
    "half a header": ["0100 05", "ConnectionLost"],
    "half a body, with a descriptor": ["0100 0500aabb*", "ConnectionLost"],
    "a descriptor on each byte of a body": [`0100 ff00 ${"aa* ".repeat(40).trim()}`, STRAY],
  } as const

  for (const [fault, [writes, tag]] of Object.entries(malformed)) {
    it.live(`answers ${fault} with ${tag}, and leaks nothing`, () =>
      Effect.gen(function* () {
        const file = yield* fileWith("")
        const meet = Effect.gen(function* () {
          const { pipe, write, hangUp } = yield* withRawPeer
          for (const [bytes, ...stars] of writes.split(" ").map((each) => each.split("*"))) {
            write(bytes!, ...stars.map(() => file))
          }
          yield* hangUp
          assert.deepStrictEqual([yield* tagOf(pipe.receiveHandle), yield* tagOf(pipe.receive)], [tag, tag])
        }).pipe(Effect.scoped)
        yield* meet
        const before = resourceCounts()
        yield* meet
        assert.deepStrictEqual(resourceCounts(), before)
      }),
    )
  }
})

interface Write {
  readonly bytes: Uint8Array
  readonly fd?: number | undefined
}

/** Feeds writes to a decoder in reads of any length, as Linux may: only one that takes a descriptor ends with its write. */
const decode = (writes: ReadonlyArray<Write>, random: Random) => {
  const stream = Buffer.concat(writes.map(({ bytes }) => bytes))
  let offset = 0
  const marks = writes
    .map(({ bytes, fd }) => ({ fd, from: offset, to: (offset += bytes.length) }))
    .filter(({ fd }) => fd !== undefined)
  const decoder = new FrameDecoder()
  const frames: Array<{ kind: string; body?: Buffer; fd?: number | undefined }> = []
  const delivered: Array<number> = []
  let position = 0
  const read = (pinned: boolean) => {
    if (position === stream.length || !decoder.makeRoom(pinned)) return false
    const wanted = random.int(1, random.pick([3, 100, 200_000]))
    let end = Math.min(position + wanted, position + decoder.bytes.length - decoder.end, stream.length)
    const mark = marks[0] !== undefined && marks[0].from < end ? marks.shift() : undefined
    end = Math.min(end, mark?.to ?? end)
    decoder.bytes.set(stream.subarray(position, end), decoder.end)
    decoder.commit(end - position, mark && [mark.fd!])
    if (mark !== undefined) delivered.push(mark.fd!)
    position = end
    return true
  }
  for (let kind; (kind = decoder.next()) !== "more" || read(false);) {
    if (kind === "more") continue
    if (kind === "blob") {
      const { bytes, start, header, descriptors } = decoder
      assert.isAtMost(start + 2 + header, decoder.end)
      while (random.next() < 0.5 && read(true));
      frames.push({ kind, body: Buffer.from(bytes.subarray(start + 2, start + 2 + header)), fd: descriptors?.[0] })
    } else {
      frames.push({ kind })
    }
    if (kind === "close" || kind === "strayDescriptor") break
    decoder.skip()
  }
  const isStuck = position < stream.length && !["close", "strayDescriptor"].includes(frames.at(-1)?.kind ?? "")
  assert.isFalse(isStuck, "it wants more, and has no room for it")
  assert.deepStrictEqual([...frames.flatMap(({ fd }) => fd ?? []), ...decoder.clear()], delivered)
  return frames
}

describe(`FrameDecoder (seed ${fuzzSeed})`, () => {
  it("finds every frame and its descriptor, however the bytes are cut up", { timeout: fuzzTimeout }, () => {
    for (const random of fuzzRounds(300)) {
      const writes: Array<Write> = [{ bytes: fromHex("0100") }]
      const expected: ReturnType<typeof decode> = [{ kind: "version" }]
      for (let index = random.int(0, 60); index > 0; index--) {
        if (random.next() < 0.1) {
          writes.push({ bytes: fromHex("ffff") })
          expected.push({ kind: "ping" })
          continue
        }
        const fd = random.next() < 0.4 ? index : undefined
        const length = random.next() < 0.01 ? 65_534 : random.int(fd === undefined ? 1 : 0, random.pick([2, 50, 5000]))
        const body = Buffer.alloc(length, random.bytes(7))
        const frame = Buffer.concat([Uint8Array.of(length, length >> 8), body])
        const cut = random.pick([1, 2, random.int(1, frame.length), frame.length])
        writes.push({ bytes: frame.subarray(0, cut), fd }, { bytes: frame.subarray(cut) })
        expected.push({ kind: "blob", body, fd })
      }
      const frames = decode([...writes, { bytes: fromHex("0000") }], random)
      const digest = ({ kind, body, fd }: (typeof frames)[number]) => `${kind} ${fd} ${body?.toString("base64")}`
      assert.deepStrictEqual(frames.map(digest), [...expected, { kind: "close" }].map(digest))
    }
  })

  it("stays in bounds, gets on, and accounts for every descriptor, whatever comes", { timeout: fuzzTimeout }, () => {
    const kinds = new Set<string>()
    for (const random of fuzzRounds(3000)) {
      const share = random.pick([0, 0.1, 0.9])
      const writes = Array.from({ length: random.int(0, 60) }, (_, index) => ({
        bytes: random.bytes(random.int(1, 6)).map((byte) => random.pick([0, 0, 0, 1, 3, 255, byte])),
        fd: random.next() < share ? index : undefined,
      }))
      for (const { kind } of decode(writes, random)) kinds.add(kind)
    }
    assert.sameMembers([...kinds], ["version", "blob", "ping", "close", "strayDescriptor"])
  })
})
