import { assert, describe, it } from "@effect/vitest"
import { Effect, Schema } from "effect"
import { Capnp } from "#capnp"
import { Arena, Layout } from "#shm"
import { StructuredChannel } from "#transport"
import { mkdirSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import { temporaryFolder, uniqueName } from "../../../test/support/resources.ts"
import { hasTool } from "../../../test/support/tools.ts"
import { loadType } from "../../capnp/src/compiler/index.ts"
import { ShmHandle } from "../src/index.ts"
import { sessionPair } from "./support.ts"

const Body = Capnp.fromSchema(Schema.Struct({ first: ShmHandle.ShmHandle, more: Schema.Array(ShmHandle.ShmHandle) }), {
  name: "Share",
})
const Counter = Layout.struct({ count: Layout.int32 })

/** Lends two objects in one message, and shows that the peer has the very same ones. */
const share = (backing: "heap" | "classic" | "jemalloc", ofBorrower: typeof Body) =>
  Effect.gen(function* () {
    const { client, server } = yield* sessionPair({ backing })
    const sender = yield* StructuredChannel.make(yield* server.channel, Body)
    const receiver = yield* StructuredChannel.make(yield* client.channel, ofBorrower)
    const [first, second] = yield* Effect.forEach([1, 2], (count) => server.arena.construct(Counter, { count }))
    yield* sender.send({ first: yield* ShmHandle.lend(server, first!), more: [yield* ShmHandle.lend(server, second!)] })
    const message = yield* receiver.receive
    const fields = [message.body.first, ...message.body.more]
    const borrowed = yield* Effect.forEach(fields, (field) => ShmHandle.borrow(client, Counter, field))
    yield* message.release
    second!.value.count = 7
    assert.deepStrictEqual(
      borrowed.map(({ value }) => value.count),
      [1, 7],
    )
    const unset = yield* Effect.flip(ShmHandle.borrow(client, Counter, { serialization: new Uint8Array(0) }))
    assert.instanceOf(unset, Error)
  })

describe("ShmHandle", () => {
  for (const backing of ["heap", "classic", "jemalloc"] as const) {
    it.live(`carries lent objects in a message, under ${backing}`, () => share(backing, Body))
  }

  it.live("works with a classic arena and no session", () =>
    Effect.gen(function* () {
      const name = uniqueName()
      const arena = yield* Effect.acquireRelease(Arena.createClassic(name, { size: 65_536 }), () =>
        Effect.ignore(Arena.removeClassic(name)),
      )
      const field = yield* ShmHandle.lend(arena, yield* arena.construct(Counter, { count: 3 }))
      assert.strictEqual((yield* ShmHandle.borrow(yield* Arena.openClassic(name), Counter, field)).value.count, 3)
    }),
  )

  it.live.runIf(hasTool("capnp", "capnproto"))("is printed as an import, and read through a file that has one", () =>
    Effect.gen(function* () {
      const folder = yield* temporaryFolder
      const include = join(folder, "ipc/transport/struc/shm/schema")
      mkdirSync(include, { recursive: true })
      writeFileSync(
        join(include, "common.capnp"),
        "@0xa6923814235da58a;\nstruct ShmHandle { serialization @0 :Data; }\n",
      )
      const text = Capnp.print(Body)
      assert.notInclude(text, "serialization")
      writeFileSync(join(folder, "share.capnp"), text)
      yield* share("classic", (yield* loadType(join(folder, "share.capnp"), "Share", [folder])) as never)
    }),
  )
})
