// One open session: it answers the other side on every channel, while it runs its own script.
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Latch from "effect/Latch"
import * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { Layout, type Session, StructuredChannel } from "effect-ipc"
import { checksum, describe, initParts } from "./payload.ts"
import { Body, type Hello } from "./peer.capnp.ts"
import { bench, emit, errorMembers, fileOf, fill, runScript, ScriptError, type Words } from "./script.ts"

type Channel = StructuredChannel.StructuredChannel<typeof Body>
type Message<Kind> = StructuredChannel.Message<typeof Body, Kind>
type Built = StructuredChannel.Built<typeof Body>

const Sample = Layout.struct({
  number: Layout.int64,
  half: Layout.float64,
  borrows: Layout.uint32,
  text: Layout.chars(28),
})

/** C++ keeps the last byte of the text for a NUL. */
const MAX_SAMPLE_TEXT = 27

const describeSample = (sample: Layout.Value<typeof Sample>, handle: Uint8Array): Record<string, unknown> => ({
  ...Layout.copy(sample),
  handle: Buffer.from(handle).toString("hex"),
})

/** A channel's last events come before `sessionClosed`, unless the other side keeps it open. */
const CHANNEL_GRACE = "50 millis"

class Conversation {
  readonly channels: Array<Channel> = []
  readonly #session: Session.Session<typeof Hello>
  readonly #scope: Scope.Scope
  readonly #quiet: boolean
  readonly #keep: boolean
  readonly #servers: Array<Fiber.Fiber<void>> = []
  readonly #grew = Latch.makeUnsafe()
  readonly #prebuilt = new Map<string, Built>()
  /** What lets go of each thing that is kept until a `release`. */
  readonly #kept: Array<Effect.Effect<void>> = []

  constructor(session: Session.Session<typeof Hello>, args: Words, scope: Scope.Scope) {
    this.#session = session
    this.#scope = scope
    this.#quiet = args.flag("quiet", false)
    this.#keep = args.flag("keep", false)
  }

  add(raw: Session.SessionChannel): Effect.Effect<void, Error> {
    return Effect.gen({ self: this }, function* () {
      const channel = yield* StructuredChannel.make(raw, Body)
      const index = this.channels.push(channel) - 1
      const reportStrays = Stream.runForEach(channel.unexpectedResponses, (stray) =>
        stray._tag === "Local"
          ? Effect.andThen(stray.message.release, emit("unexpectedResponse", { channel: index }))
          : emit("remoteUnexpectedResponse", { channel: index, id: stray.id }),
      )
      // Not `handle`, which would release the messages that `keep` wants kept.
      const serve = Stream.runForEach(channel.messages, (message) => Effect.ignore(this.#answer(index, message))).pipe(
        Effect.ignore,
        Effect.andThen(channel.ended),
        Effect.flatMap((end) => emit("channelClosed", { channel: index, ...errorMembers(end) })),
      )
      yield* Effect.forkScoped(reportStrays, { startImmediately: true })
      this.#servers.push(yield* Effect.forkScoped(serve, { startImmediately: true }))
      yield* this.#grew.release
    }).pipe(Scope.provide(this.#scope))
  }

  /** Takes channels until the session ends, and reports that. */
  get watch(): Effect.Effect<void> {
    return Stream.runForEach(this.#session.incomingChannels, ({ channel, metadata: { number, text } }) =>
      Effect.andThen(emit("channel", { channel: this.channels.length, number, text }), this.add(channel)),
    ).pipe(
      Effect.ignore,
      Effect.andThen(() => Effect.timeoutOption(Fiber.awaitAll(this.#servers), CHANNEL_GRACE)),
      Effect.andThen(this.#session.ended),
      Effect.flatMap((end) => emit("sessionClosed", errorMembers(end))),
    )
  }

  awaitChannels(count: number): Effect.Effect<void> {
    return Effect.whileLoop({ while: () => this.channels.length < count, body: () => this.#grew.await, step: () => {} })
  }

  open(command: Words): Effect.Effect<void, Error> {
    return this.#session
      .openChannel({ metadata: { number: command.bigint("number", 0n), text: command.text("text") } })
      .pipe(
        Effect.tap(() => emit("opened", { channel: this.channels.length })),
        Effect.flatMap((raw) => this.add(raw)),
        Scope.provide(this.#scope),
      )
  }

  sendPayload(command: Words): Effect.Effect<void, Error, Scope.Scope> {
    return Effect.gen({ self: this }, function* () {
      const [channel, index] = this.#channelOf(command)
      const isNote = command.verb === "note"
      const seed = command.number("seed", 0)
      const built = yield* channel
        .build((root) => {
          const payload = isNote ? root.initNote() : root.initRequest()
          payload.number = command.bigint("number", 0n)
          payload.text = command.text("text")
          initParts(payload, command.number("bytes", 0), command.number("part", 4000), (target, offset) =>
            fill(target, seed + offset),
          )
        })
        .pipe(Scope.provide(this.#keep ? this.#scope : yield* Effect.scope))
      const handle = yield* fileOf(command)
      if (isNote) {
        yield* channel.send(built, { handle })
      } else {
        const reply = yield* channel.request(built, { handle, expect: "reply" })
        yield* emit("response", { channel: index, ...describe(reply.body.reply, reply) })
        yield* this.#retire(reply.release)
      }
      yield* this.#retire(built.release)
    })
  }

  lend(command: Words): Effect.Effect<void, Error> {
    return Effect.gen({ self: this }, function* () {
      const [channel, index] = this.#channelOf(command)
      const { appArena, arena: own } = this.#session
      const arena = command.text("scope") === "app" ? (appArena ?? own) : own
      const number = command.bigint("number", 0n)
      const text = new TextDecoder().decode(Buffer.from(command.text("text")).subarray(0, MAX_SAMPLE_TEXT), {
        stream: true,
      })
      const sample = yield* Scope.provide(
        arena.construct(Sample, { number, half: Number(number) / 2, text }),
        this.#scope,
      )
      this.#kept.push(sample.release)
      const handle = yield* this.#session.lend(sample)
      yield* (yield* channel.request({ _tag: "lend", lend: { handle } })).release
      yield* emit("lent", { channel: index, ...describeSample(sample.value, handle) })
    })
  }

  release(command: Words): Effect.Effect<void, Error> {
    return this.#channelOf(command)[0]
      .request({ _tag: "release" })
      .pipe(
        Effect.flatMap((reply) => reply.release),
        Effect.andThen(this.#dropKept),
      )
  }

  bench(command: Words): Effect.Effect<void, Error> {
    const [channel] = this.#channelOf(command)
    const bytes = command.bigint("bytes", 0n)
    const prebuilt = command.flag("prebuilt", false)
    const fetch = { bytes, part: command.bigint("part", 4000n), prebuilt }
    const request = channel.request(
      bytes === 0n ? { _tag: "request", request: { number: 42n, text: "hello" } } : { _tag: "fetch", fetch },
      { expect: "reply" },
    )
    const roundTrip = Effect.flatMap(request, (reply) => {
      const sum = checksum(reply.body.reply, !prebuilt)
      return Effect.as(reply.release, sum)
    })
    return bench(command, Number(bytes), roundTrip)
  }

  #channelOf(command: Words): readonly [Channel, number] {
    const index = command.number("channel", this.channels.length - 1)
    const channel = this.channels[index]
    if (channel === undefined) throw new ScriptError({ message: `there is no channel ${index}` })
    return [channel, index]
  }

  #retire(release: Effect.Effect<void>): Effect.Effect<void> {
    return this.#keep ? Effect.sync(() => void this.#kept.push(release)) : release
  }

  get #dropKept(): Effect.Effect<void> {
    return Effect.suspend(() => {
      const releases = [...this.#kept.splice(0), ...Array.from(this.#prebuilt.values(), (built) => built.release)]
      this.#prebuilt.clear()
      return Effect.andThen(emit("released", { count: releases.length }), Effect.all(releases, { discard: true }))
    })
  }

  #answer(index: number, message: StructuredChannel.Message<typeof Body>): Effect.Effect<void, Error> {
    const { body, handle } = message
    const report = (payload: Parameters<typeof describe>[0]): Effect.Effect<void> =>
      this.#quiet ? Effect.void : emit(body._tag, { channel: index, ...describe(payload, message) })
    switch (body._tag) {
      case "note":
        return Effect.andThen(report(body.note), this.#retire(message.release))
      case "request":
        return report(body.request).pipe(
          Effect.andThen(message.respond({ _tag: "reply", reply: body.request }, { handle })),
          Effect.ensuring(this.#retire(message.release)),
          // C++ counts its reply among what it keeps.
          Effect.andThen(this.#retire(Effect.void)),
        )
      case "fetch":
        return Effect.ensuring(this.#fetch(index, message as Message<"fetch">), message.release)
      case "lend":
        return Effect.ensuring(this.#borrow(index, message as Message<"lend">), message.release)
      case "release":
        return Effect.all([message.release, this.#dropKept, message.respond({ _tag: "reply", reply: {} })], {
          discard: true,
        })
      default:
        return message.release
    }
  }

  #borrow(index: number, message: Message<"lend">): Effect.Effect<void, Error> {
    return Effect.gen({ self: this }, function* () {
      const { handle } = message.body.lend
      const borrowed = yield* Scope.provide(this.#session.borrow(Sample, handle), this.#scope)
      const sample = borrowed.value
      if (this.#session.arena.kind === "classic") Layout.atomic(sample, "borrows").add(1)
      this.#kept.push(borrowed.release)
      yield* emit("borrowed", { channel: index, ...describeSample(sample, handle) })
      yield* message.respond({ _tag: "reply", reply: { number: sample.number, text: sample.text } })
    })
  }

  #fetch(index: number, message: Message<"fetch">): Effect.Effect<void, Error> {
    const { bytes, part, prebuilt } = message.body.fetch
    const build = this.channels[index]!.build((root) =>
      initParts(root.initReply(), Number(bytes), Number(part), (target) => target.fill(0x5a)),
    )
    if (!prebuilt) return Effect.scoped(Effect.flatMap(build, (built) => message.respond(built)))
    const shape = `${bytes}/${part}`
    const known = this.#prebuilt.get(shape)
    if (known !== undefined) return message.respond(known)
    return Effect.flatMap(Scope.provide(build, this.#scope), (built) => {
      this.#prebuilt.set(shape, built)
      return message.respond(built)
    })
  }
}

export const converse: (
  session: Session.Session<typeof Hello>,
  args: Words,
  defaultScript: string,
) => Effect.Effect<void, Error, Scope.Scope> = Effect.fnUntraced(function* (session, args, defaultScript) {
  const { metadata, token, clientChannels, serverChannels } = session
  const counts = { clientChannels: clientChannels.length, serverChannels: serverChannels.length }
  yield* emit("session", { number: metadata.number, text: metadata.text, pid: process.pid, token, ...counts })
  const conversation = new Conversation(session, args, yield* Effect.scope)
  for (const raw of [...clientChannels, ...serverChannels]) yield* conversation.add(raw)
  const watcher = yield* Effect.forkScoped(conversation.watch)
  yield* runScript<Error>(args, defaultScript, {
    echo: (command) => conversation.sendPayload(command),
    note: (command) => conversation.sendPayload(command),
    open: (command) => conversation.open(command),
    lend: (command) => conversation.lend(command),
    release: (command) => conversation.release(command),
    bench: (command) => conversation.bench(command),
    end: () => Effect.forEach(conversation.channels, (channel) => Effect.ignore(channel.endSending())),
    wait: (command) =>
      command.has("channels") ? conversation.awaitChannels(command.number("channels", 0)) : Fiber.join(watcher),
  })
})
