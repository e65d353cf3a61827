import { assert, describe, it } from "@effect/vitest"
import { Result } from "effect"
import { ErrorCode, ProtocolNegotiator, SystemError, TransportError } from "../src/index.ts"

/** Each category's first and last code in Flow-IPC. */
const categories: Array<[ErrorCode.Category, number, string, number, string]> = [
  ["ipc/transport", 1, "SENDS_FINISHED_CANNOT_SEND", 21, "SYNC_IO_WOULD_BLOCK"],
  [
    "ipc/transport/struc",
    0,
    "STRUCT_CHANNEL_INTERNAL_PROTOCOL_MISMATCH_GOT_NO_HNDL",
    11,
    "DESERIALIZE_FAILED_SEGMENT_MISALIGNED",
  ],
  ["ipc/transport/struc/shm", 1, "SERIALIZE_FAILED_SESSION_HOSED", 2, "DESERIALIZE_FAILED_SESSION_HOSED"],
  ["ipc/session", 1, "INVALID_ARGUMENT", 14, "SESSION_FINISHED"],
  [
    "ipc/session/shm/arena_lend/jemalloc",
    0,
    "SHM_ARENA_CREATION_FAILED",
    2,
    "SERVER_MASTER_SHM_UNEXPECTED_TRANSPORT_ERROR",
  ],
  ["ipc/shm", 0, "SHM_BIPC_MISC_LIBRARY_ERROR", 0, "SHM_BIPC_MISC_LIBRARY_ERROR"],
]

describe("ErrorCode", () => {
  it.each(categories)("prints and parses every code of %s", (category, first, firstName, last, lastName) => {
    const names = [first - 1, first, last, last + 1].map((code) => ErrorCode.name(category, code))
    assert.deepStrictEqual(names, ["END_SENTINEL", firstName, lastName, "END_SENTINEL"])
    assert.strictEqual(ErrorCode.endSentinel(category), last + 1)
    for (let code = first; code <= last; code++) {
      const name = ErrorCode.name(category, code)
      for (const text of [name, name.toLowerCase(), `${code}`, `${name} and more`]) {
        assert.strictEqual(ErrorCode.parse(category, text), code === 0 ? last + 1 : code, text)
      }
    }
  })

  it("parses anything else as the end sentinel", () => {
    for (const text of ["", " 9", "-1", "0", "22", "1".repeat(400), "S_TIMEOUT", "TIMEOUTS", "length"]) {
      assert.strictEqual(ErrorCode.parse("ipc/transport", text), 22, text)
    }
  })

  it("formats an error as its category and number", () => {
    const system = new SystemError({ errno: 2, syscall: "open", resource: "file" })
    assert.deepStrictEqual([new TransportError.Timeout({ resource: "queue" }), system].map(ErrorCode.format), [
      "ipc/transport:13",
      "system:2",
    ])
  })
})

describe("a message", () => {
  it("names the resource, the call, the errno and the remedy", () => {
    const error = new SystemError({ errno: 24, syscall: "accept", resource: "socket" })
    assert.match(error.message, /^socket: accept failed with EMFILE, .*ulimit -n/)
    assert.strictEqual(new SystemError({ errno: 9999, syscall: "call", resource: "x" }).errnoName, "errno 9999")
  })

  it("holds nothing that a terminal would act on", () => {
    const { message } = new TransportError.InvalidArgument({ resource: "a\u001b[2J", detail: "b\n\u202e" })
    assert.strictEqual(message, "a\\u001b[2J: invalid argument (b\\u000a\\u202e)")
  })
})

describe("ProtocolNegotiator", () => {
  const outcome = (min: number, max: number, theirs: number) =>
    Result.match(ProtocolNegotiator.negotiate({ min, max }, theirs, "peer"), {
      onSuccess: (version) => version,
      onFailure: (error) => error._tag,
    })

  it("takes the lower version, and tells one that is too old from one that is none", () => {
    assert.deepStrictEqual(
      [1, 2, 3, 4, 32_767].map((theirs) => outcome(2, 3, theirs)),
      ["ProtocolNegotiationOpposingVerTooOld", 2, 3, 3, 3],
    )
    for (const theirs of [0, -1, 2.5, Number.NaN, Infinity]) {
      assert.strictEqual(outcome(1, 3, theirs), "ProtocolNegotiationOpposingVerInvalid")
    }
  })

  it("brings two sides to the same version exactly when their ranges meet", () => {
    const versions = [1, 2, 3, 4]
    const ranges = versions.flatMap((max) => versions.slice(0, max).map((min) => ({ min, max })))
    for (const a of ranges) {
      for (const b of ranges) {
        const agree = outcome(a.min, a.max, b.max) === outcome(b.min, b.max, a.max)
        assert.strictEqual(agree, Math.max(a.min, b.min) <= Math.min(a.max, b.max))
      }
    }
  })
})
