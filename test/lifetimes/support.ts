import { Effect, Schema, type Scope } from "effect"
import { Capnp, Session, SessionServer, StructuredChannel } from "effect-ipc"
import { closable } from "../faults/inProcess.ts"
import { allSetups, stage } from "../faults/support.ts"

export const KiB = 2 ** 10
export const MiB = 2 ** 20

const Fields = { number: Capnp.Int32, bytes: Schema.Uint8Array }
export const Body = Capnp.fromSchema(Schema.TaggedUnion({ Note: Fields, Ask: Fields, Answer: Fields }))
export type Message = StructuredChannel.Message<typeof Body>

const copiesAll = (setup: string) => setup.endsWith("/heap") && setup !== "ring/heap"
/** Those on which a large message is lent. */
export const lendingSetups = allSetups.filter((setup) => !copiesAll(setup))
/** The nearest size that the setup carries in one field. */
export const fitting = (setup: string, size: number) =>
  copiesAll(setup) ? Math.min(size, setup.includes("mq") ? 8184 : 65_520) : size

export const filled = (size: number, number: number) => new Uint8Array(size).fill(number % 251)
export const isFilled = (bytes: Uint8Array, size: number, number: number) =>
  Buffer.from(filled(size, number).buffer).equals(bytes)
export const note = (number: number, size: number) => ({ _tag: "Note", number, bytes: filled(size, number) }) as const
export const fieldsOf = ({ body }: Message) => body as Extract<Message["body"], { _tag: "Note" }>

export const collect = Effect.andThen(
  Effect.sync(() => gc!()),
  Effect.sleep(2),
)

/** The server sends and the client receives. `visit` connects one more client. */
export const open = Effect.fnUntraced(function* (setup: string, options: Session.Options<never> = {}) {
  const { app, fastPath } = yield* stage(setup)
  const listener = yield* SessionServer.make(app, { fastPath, closeTimeout: 100, ...options })
  const visit = Effect.fnUntraced(function* (backing?: "app") {
    const side = (session: Effect.Effect<Session.Session, unknown, Scope.Scope>) =>
      closable(
        Effect.gen(function* () {
          const opened = yield* session
          return [opened, yield* StructuredChannel.make(yield* opened.channel, Body, { backing })] as const
        }),
      )
    const [[client, receiver], closeReceiver] = yield* side(Session.connect(app, { closeTimeout: 100, ...options }))
    const [[server, sender], closeSender] = yield* side(listener.accept)
    return { client, server, sender, receiver, closeReceiver, closeSender }
  })
  return { ...(yield* visit()), visit, listener }
})
