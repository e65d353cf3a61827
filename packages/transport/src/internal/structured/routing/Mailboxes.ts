import type { Capnp } from "#capnp"
import { Counter, Fifo, queueMicrotask } from "#core/internal"
import type { ChannelEnd } from "../../../StructuredChannel.ts"
import type { Link } from "../../entries/link.ts"
import type { ChannelMessage } from "../ChannelMessage.ts"
import { Mailbox, type Queue } from "./Mailbox.ts"
import { UnclaimedWarning } from "./UnclaimedWarning.ts"

export interface MailboxLimits {
  readonly maxUnclaimed: number
  readonly maxUnclaimedBytes: number
}

/** The messages of one kind, and who will take them. */
interface Kind<T extends Capnp.Any> {
  readonly queue: Queue<T>
  mailbox: Mailbox<T>
}

/** More than the pipes of a channel can hold: in messages, and in the memory that they may lend. */
const REST_COUNT = 2 ** 16
const REST_BYTES = 2 ** 36

/** Every message of a channel that has arrived and has not been taken. The link is paused while there are too many. */
export class Mailboxes<T extends Capnp.Any> {
  /** Why no more will come. */
  end: ChannelEnd | undefined = undefined
  isFull = false
  readonly onWait: () => void
  /** Messages of the kinds that nobody has claimed. */
  readonly rest: Mailbox<T>
  readonly unclaimedWarning: UnclaimedWarning<T>

  readonly #link: Link
  readonly #kinds = new Map<string | undefined, Kind<T>>()
  readonly #mailboxes = new Set<Mailbox<T>>()
  /** How many more messages and bytes may wait. */
  #countLeft: number
  #bytesLeft: number
  #tookTheRest = false

  constructor(link: Link, limits: MailboxLimits, warn: (problem: string) => void) {
    this.#link = link
    this.#countLeft = limits.maxUnclaimed
    this.#bytesLeft = limits.maxUnclaimedBytes
    this.onWait = link.expect.bind(link)
    this.rest = this.open()
    this.unclaimedWarning = new UnclaimedWarning(this, warn)
  }

  get hasClaims(): boolean {
    return [...this.#kinds.values()].some(({ mailbox }) => mailbox !== this.rest)
  }

  /** Whether a message of this kind has arrived, and nobody has claimed it. */
  isWaiting(name: string): boolean {
    const kind = this.#kinds.get(name)
    return kind?.mailbox === this.rest && kind.queue.size > 0
  }

  /** For when the peer has gone: its end is behind what is still in the pipes, and requests are waiting for it. */
  makeRoomForTheRest(): void {
    if (this.#tookTheRest) return
    this.#tookTheRest = true
    this.#countLeft += REST_COUNT
    this.#bytesLeft += REST_BYTES
    this.charge(0, 0)
  }

  charge(count: number, bytes: number): void {
    const { values } = this.#link.counters
    values[Counter.messagesUntaken]! += count
    values[Counter.bytesUntaken]! += bytes
    this.#countLeft -= count
    this.#bytesLeft -= bytes
    const isFull = this.#countLeft <= 0 || this.#bytesLeft <= 0
    if (isFull === this.isFull) return
    this.isFull = isFull
    if (isFull) this.#link.pause()
    else this.#link.resume()
  }

  /** Puts a message that is no response in its mailbox, and gives that. */
  deliver(message: ChannelMessage<T>): Mailbox<T> {
    const { mailbox, queue } = this.#kinds.get(message.kind) ?? this.#add(message.kind)
    mailbox.push(queue, message)
    if (mailbox === this.rest && mailbox.size > mailbox.waiters.size) this.unclaimedWarning.watch()
    return mailbox
  }

  open(): Mailbox<T> {
    const mailbox = new Mailbox(this)
    this.#mailboxes.add(mailbox)
    return mailbox
  }

  /** Returns what it still held. */
  close(mailbox: Mailbox<T>): Array<ChannelMessage<T>> {
    this.#mailboxes.delete(mailbox)
    return mailbox.clear()
  }

  /** A mailbox for these kinds, with the messages that have arrived already; or the first kind that is taken. */
  claim(names: ReadonlyArray<string>): Mailbox<T> | string {
    const kinds = names.map((name) => this.#kinds.get(name) ?? this.#add(name))
    const taken = kinds.findIndex(({ mailbox }) => mailbox !== this.rest)
    if (taken >= 0) return names[taken]!
    const mailbox = this.open()
    for (const kind of kinds) this.#move(kind, mailbox)
    return mailbox
  }

  /** What it still holds goes back among the rest. */
  unclaim(mailbox: Mailbox<T>): void {
    const hadMessages = mailbox.size > 0
    this.#mailboxes.delete(mailbox)
    for (const kind of this.#kinds.values()) if (kind.mailbox === mailbox) this.#move(kind, this.rest)
    if (!hadMessages) return
    this.unclaimedWarning.watch()
    queueMicrotask(() => this.rest.wake())
  }

  finish(end: ChannelEnd): void {
    this.end = end
    this.unclaimedWarning.stop()
    for (const mailbox of Array.from(this.#mailboxes)) mailbox.waiters.wakeAll()
  }

  endAll(): void {
    for (const mailbox of this.#mailboxes) for (const message of mailbox.clear()) message.end()
  }

  #add(name: string | undefined): Kind<T> {
    const kind: Kind<T> = { queue: new Fifo(), mailbox: this.rest }
    this.#kinds.set(name, kind)
    return kind
  }

  #move(kind: Kind<T>, to: Mailbox<T>): void {
    kind.mailbox.give(kind.queue, to)
    kind.mailbox = to
  }
}
