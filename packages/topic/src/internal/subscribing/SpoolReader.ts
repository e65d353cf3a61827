// The subscriber's side of its spool. It looks whenever the topic's files change, and keeps looking while the folder exists.
import type { Capnp } from "#capnp"
import type { SystemError } from "#core"
import { inBackground, orUndefined, pause, trySystem, Waiters } from "#core/internal"
import { mayMeet, statusOf } from "#transport/meeting"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { existsSync } from "node:fs"
import { basename, join } from "node:path"
import { Alarm } from "../meeting/Alarm.ts"
import { hasSpareDescriptors, SHORTAGE_RETRY_MILLIS } from "../meeting/connections.ts"
import { type Member, spoolOf } from "../meeting/members.ts"
import type { Membership } from "../meeting/Membership.ts"
import type { File } from "../messageFile.ts"
import { finishAbandoned, isAbandoned, UNKNOWN_COUNT } from "../spool/abandoned.ts"
import * as Spool from "../spool/folder.ts"
import { decodeGreeting, type Greeting } from "../wire.ts"
import { CATCH_UP_MILLIS } from "./Feed.ts"
import type { FeedOpener } from "./FeedOpener.ts"
import type { Inbox } from "./Inbox.ts"
import type { Roster } from "./Roster.ts"

/** By then a publisher that is starting has been accepted, as a rule, and the folder has gone again. */
const SOON_MILLIS = 10
const POLL_MILLIS = 100
/** A connection that has not come after this many polls, with none kept waiting meanwhile, never will. */
const POLLS_FOR_CONNECTION = 5

export interface SpoolReaderConfig<T extends Capnp.Any> {
  readonly resource: string
  readonly membership: Membership
  readonly inbox: Inbox<T>
  readonly roster: Roster
  readonly opener: FeedOpener<T>
  /** Runs when there is no spool. */
  readonly onEmpty: () => void
  /** Runs when another process has removed it. */
  readonly onDeleted: () => void
}

export class SpoolReader<T extends Capnp.Any> {
  readonly #config: SpoolReaderConfig<T>
  readonly #folder: string
  readonly #alarm = new Alarm()
  readonly #waiters = new Waiters()
  /** By key: when each dialed file was first seen with nothing to keep its connection waiting, and in how many polls since. */
  #dialed = new Map<string, { readonly since: number; polls: number }>()
  /** The keys of publishers that receivers have waited for once already. */
  #overdue = new Set<string>()
  /** Events for the folder alternate between its making and its removal, which shows one that was not ours. */
  #events = 0
  #removals = 0
  #isHolding = false

  constructor(config: SpoolReaderConfig<T>) {
    this.#config = config
    this.#folder = spoolOf(config.membership.self)
  }

  /** Until the Scope closes. */
  get start(): Effect.Effect<void, never, Scope.Scope> {
    const round = Effect.map(Effect.result(this.#read()), ({ _tag }) => {
      if (_tag === "Failure") this.#alarm.set(POLL_MILLIS)
      this.#hold(false)
    })
    const loop = Effect.forever(Effect.andThen(this.#alarm.wait, round), { disableYield: true })
    return Effect.gen({ self: this }, function* () {
      yield* Effect.addFinalizer(() => Effect.sync(() => this.#alarm.cancel()))
      yield* Effect.forkScoped(inBackground(loop), { startImmediately: true })
      if (existsSync(this.#folder)) this.lookSoon()
    })
  }

  /** Done once what `catchUp` found has been read. */
  get caughtUp(): Effect.Effect<void> {
    return this.#waiters.waitUnless(() => !this.#isHolding)
  }

  lookSoon(): void {
    this.#alarm.set(SOON_MILLIS)
  }

  onFile(file: string | undefined): void {
    this.lookSoon()
    // A folder for several users has its mode changed, which is an event too.
    if (file !== basename(this.#folder) || (this.#config.membership.self.status.mode & 0o077) !== 0) return
    if (++this.#events < 2 * this.#removals + 2) return
    this.#removals++
    this.#config.onDeleted()
  }

  /** Holds receivers back until the done files are read, and with `all`, until the other publishers there are accepted. */
  catchUp(all: boolean): void {
    if (this.#isHolding || !existsSync(this.#folder) || this.#isFull) return
    const entries = orUndefined(() => this.#list()) ?? []
    if (!entries.some(({ key, state }) => state === "done" || (all && !this.#overdue.has(key)))) return
    this.#hold(true)
    this.#alarm.set(0)
  }

  /** Removes the file of a publisher that has greeted us. It gives the open file, and waits out a shortage to do so. */
  accept({ spool: key }: Greeting): Effect.Effect<File | undefined> {
    return Effect.gen({ self: this }, function* () {
      let file: File | undefined
      if (key !== undefined && Spool.entryOf(`${key}.dialed`) !== undefined && this.#isTrusted) {
        const path = join(this.#folder, `${key}.dialed`)
        const opening = trySystem(this.#config.resource, () => Spool.openEntry(path))
        let opened = yield* Effect.result(opening)
        while (opened._tag === "Failure") {
          yield* Effect.interruptible(pause(SHORTAGE_RETRY_MILLIS))
          opened = yield* Effect.result(opening)
        }
        file = opened.success?.file
        Spool.unlink(path)
      }
      if (!this.#removeIfEmpty()) this.catchUp(false)
      return file
    })
  }

  get #isFull(): boolean {
    return this.#config.inbox.isFull && this.#config.roster.isOpen
  }

  get #isTrusted(): boolean {
    const status = statusOf(this.#folder)
    return status !== undefined && Spool.isTrusted(status, this.#config.membership.self.status)
  }

  #list(): Array<Spool.Entry> {
    return this.#isTrusted ? Spool.entriesIn(this.#folder) : []
  }

  #hold(isHolding: boolean): void {
    this.#isHolding = isHolding
    this.#config.inbox.hold(isHolding)
    if (!isHolding) this.#waiters.wakeAll()
  }

  #removeIfEmpty(): boolean {
    const isRemoved = Spool.removeIfEmpty(this.#folder)
    if (isRemoved) this.#removals++
    return isRemoved
  }

  #read(): Effect.Effect<void, SystemError> {
    const { membership, onEmpty, resource, roster } = this.#config
    const list = trySystem(resource, () => this.#list())
    return Effect.gen({ self: this }, function* () {
      if (!existsSync(this.#folder)) return onEmpty()
      if (this.#isFull) return
      const first = yield* list
      const members = first.length === 0 && !this.#isHolding ? [] : yield* membership.members
      const mayHold = this.#isHolding || first.some(({ state }) => state === "done")
      // Publishers that have left the topic, and whose links, accepted already, have yet to end.
      const listed = new Set(members.map(({ id }) => id))
      const ending = mayHold ? roster.serving.filter((id) => !listed.has(id)) : []
      const alive = yield* this.#finishAbandoned(first, members)
      const awaited = first.filter(({ key, state }) => state !== "done" && !this.#overdue.has(key))
      let deadline: number | undefined
      for (;;) {
        const entries = yield* list
        for (const entry of entries) if (entry.state === "done" && !this.#isFull) yield* this.#take(entry)
        // The link of a publisher that has ended must end too, before the oldest can be told from the newest.
        const late = awaited.filter(
          ({ key, publisherId: id }) =>
            entries.some((entry) => entry.key === key && entry.state !== "done") ||
            (roster.isServing(id) && !alive.has(id)),
        )
        const isSettled = late.length === 0 && !ending.some((id) => roster.isServing(id))
        if (!this.#isHolding || isSettled || this.#isFull) break
        deadline ??= performance.now() + CATCH_UP_MILLIS
        if (performance.now() < deadline) {
          yield* pause(1)
          continue
        }
        const keys = entries.map(({ key }) => key)
        this.#overdue = new Set(keys.filter((key) => this.#overdue.has(key) || late.some((entry) => entry.key === key)))
        break
      }
      if (!this.#removeIfEmpty()) this.#alarm.set(POLL_MILLIS)
    })
  }

  /** Gives the ids of the publishers among them that live. `members` must have been listed after them. */
  #finishAbandoned(
    entries: ReadonlyArray<Spool.Entry>,
    members: ReadonlyArray<Member>,
  ): Effect.Effect<Set<string>, SystemError> {
    const { membership, resource } = this.#config
    return Effect.gen({ self: this }, function* () {
      const unfinished = entries.filter(({ state }) => state !== "done")
      const isAccepting = membership.isAccepting && hasSpareDescriptors()
      const [before, time] = [this.#dialed, performance.now()]
      const alive = new Set<string>()
      this.#dialed = new Map()
      for (const entry of unfinished) {
        const seen = (isAccepting ? before.get(entry.key) : undefined) ?? { since: time, polls: 0 }
        if (entry.state === "dialed") this.#dialed.set(entry.key, seen)
        const isLost = ++seen.polls > POLLS_FOR_CONNECTION && time - seen.since > POLLS_FOR_CONNECTION * POLL_MILLIS
        if (!(yield* isAbandoned(this.#folder, entry, members))) {
          if (members.some(({ id }) => id === entry.publisherId)) alive.add(entry.publisherId)
        } else if (entry.state === "waiting" || isLost) {
          yield* trySystem(resource, () => finishAbandoned(this.#folder, entry))
        }
      }
      return alive
    })
  }

  #take({ count, file: name, pid, publisherId }: Spool.Entry): Effect.Effect<void, SystemError> {
    const { inbox, membership, opener, resource, roster } = this.#config
    const path = join(this.#folder, name)
    return Effect.gen({ self: this }, function* () {
      // A feed of the same publisher has to say first how far it got.
      if (roster.isServing(publisherId)) return
      this.#hold(true)
      const opened = yield* trySystem(resource, () => Spool.openEntry(path))
      if (!Spool.unlink(path)) return opened?.file.close()
      if (count === UNKNOWN_COUNT) opener.reportUncounted(`what the publisher with pid ${pid} sent has gone`)
      const header =
        opened && mayMeet(membership.self.status, opened.status) ? Spool.readHeader(opened.file) : undefined
      const greeting = header && decodeGreeting(header.greeting)
      if (greeting !== undefined) {
        const result = yield* Effect.result(opener.fromFile({ ...greeting, absorbed: header!.absorbed }, opened!.file))
        if (result._tag === "Success") return
        inbox.report(result.failure)
      }
      opened?.file.close()
      if (count !== UNKNOWN_COUNT) inbox.countMissed(count)
    }).pipe(Effect.uninterruptible)
  }
}
