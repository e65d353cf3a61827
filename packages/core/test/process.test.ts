import { assert, describe, it } from "@effect/vitest"
import { Effect } from "effect"
import { closeSync, existsSync, fstatSync, openSync, readFileSync, statSync } from "node:fs"
import { start } from "../../../test/support/child.ts"
import { seeded } from "../../../test/support/random.ts"
import { Credentials, NativeHandle, Permissions } from "../src/index.ts"

it("Permissions has Flow-IPC's modes, by level number", () => {
  assert.deepStrictEqual(Permissions.levels.map(Permissions.resourceMode), [0, 0o600, 0o660, 0o666])
  assert.deepStrictEqual(Permissions.levels.map(Permissions.fileMode), [0, 0o600, 0o640, 0o644])
})

describe("Credentials", () => {
  it.live("are what the kernel says of this process", () =>
    Effect.gen(function* () {
      const { uid, gid } = statSync("/proc/self/")
      const pid = Number.parseInt(readFileSync("/proc/self/stat", "utf8"))
      assert.deepStrictEqual(yield* Credentials.own, { pid, uid, gid })
    }),
  )

  it.live("give the word that started a process, and an error once it has gone", () =>
    Effect.gen(function* () {
      const child = yield* start("sh", ["-c", "echo 1; read line"], { argv0: "some name/é" })
      yield* child.next
      assert.strictEqual(yield* Credentials.invokedAs(child.pid), "some name/é")
      yield* Effect.andThen(child.kill(), child.exit)
      assert.include(yield* Effect.flip(Credentials.invokedAs(child.pid)), { errnoName: "ENOENT" })
    }),
  )
})

describe("NativeHandle", () => {
  const isOpen = (fd: number) => existsSync(`/proc/self/fd/${fd}`)
  const file = NativeHandle.anonymousFile(Buffer.from("text"))

  it.live("makes a file that reads from its start", () =>
    Effect.gen(function* () {
      for (const contents of [0, 1, 100_000].map(seeded(1).bytes)) {
        assert.isTrue(readFileSync((yield* NativeHandle.anonymousFile(contents)).fd).equals(contents))
      }
    }),
  )

  it.live("copies a descriptor, close-on-exec, for the length of a Scope", () =>
    Effect.gen(function* () {
      const original = yield* file
      for (const input of [original, original.fd]) {
        const [copy, fd] = yield* Effect.gen(function* () {
          const copy = yield* NativeHandle.duplicate(input)
          assert.strictEqual(fstatSync(copy.fd).ino, fstatSync(original.fd).ino)
          assert.match(readFileSync(`/proc/self/fdinfo/${copy.fd}`, "utf8"), /flags:\s+02\d{6}\n/)
          return [copy, copy.fd] as const
        }).pipe(Effect.scoped)
        assert.deepStrictEqual([copy.fd, isOpen(fd), isOpen(original.fd)], [-1, false, true])
      }
    }),
  )

  it.live("closes once, and so spares whatever takes its number", () =>
    Effect.gen(function* () {
      const successor = yield* Effect.gen(function* () {
        const handle = yield* file
        const { fd } = handle
        yield* handle.close
        assert.strictEqual(openSync("/dev/null", "r"), fd)
        yield* handle.close
        return fd
      }).pipe(Effect.scoped)
      assert.isTrue(isOpen(successor))
      closeSync(successor)
    }),
  )

  it.live("leaves a disowned descriptor open", () =>
    Effect.gen(function* () {
      const fd = yield* Effect.scoped(Effect.flatMap(file, (handle) => handle.disown))
      assert.strictEqual(readFileSync(fd, "utf8"), "text")
      closeSync(fd)
    }),
  )

  it.live("rounds nothing into a descriptor", () =>
    Effect.gen(function* () {
      for (const input of [-1, 1.5, 2 ** 32 + 1, Number.NaN, "1", null, { fd: 1_000_000 }]) {
        assert.include(yield* Effect.flip(NativeHandle.duplicate(input as number)), { errnoName: "EBADF" })
      }
    }),
  )
})
