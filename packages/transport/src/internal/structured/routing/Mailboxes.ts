import { type Capnp } from "#capnp"
import { queueMicrotask } from "#core/internal"
import type { ChannelEnd } from "../../../StructuredChannel.ts"
import { Mailbox } from "./Mailbox.ts"
import type { Received } from "../Received.ts"
import { Neglect } from "./Neglect.ts"

export interface MailboxLimits {
  readonly maxUnclaimed: number
  readonly maxUnclaimedBytes: number
}

/** More than the pipes of a channel can hold: in messages, and in the memory that they may lend. */
const REST_COUNT = 2 ** 16
const REST_BYTES = 2 ** 36

/** Every message of a channel that has arrived and has not been taken, by who will take it. */
export class Mailboxes<T extends Capnp.Any> {
  /** Why no more will come. */
  end: ChannelEnd | undefined = undefined
  readonly onWait: () => void
  /** Messages of the kinds that nobody has claimed. */
  readonly rest: Mailbox<T>
  readonly neglect: Neglect<T>

  #limits: MailboxLimits
  #tookTheRest = false
  readonly #onRoom: () => void
  readonly #claims = new Map<string | undefined, Mailbox<T>>()
  readonly #mailboxes = new Set<Mailbox<T>>()
  #count = 0
  #bytes = 0

  constructor(limits: MailboxLimits, onWait: () => void, onRoom: () => void, warn: (problem: string) => void) {
    this.#limits = limits
    this.onWait = onWait
    this.#onRoom = onRoom
    this.rest = this.open()
    this.neglect = new Neglect(this, warn)
  }

  get isFull(): boolean {
    return this.#count >= this.#limits.maxUnclaimed || this.#bytes >= this.#limits.maxUnclaimedBytes
  }

  get hasClaims(): boolean {
    return this.#claims.size > 0
  }

  /** Whether a message of this kind has arrived, and nobody has claimed it. */
  isWaiting(kind: string): boolean {
    return this.rest.first?.kind === kind || this.rest.waiting.some((message) => message.kind === kind)
  }

  /** For when the peer has gone: its end is behind what is still in the pipes, and requests are waiting for it. */
  makeRoomForTheRest(): void {
    if (this.#tookTheRest) return
    this.#tookTheRest = true
    const { maxUnclaimed, maxUnclaimedBytes } = this.#limits
    this.#limits = { maxUnclaimed: maxUnclaimed + REST_COUNT, maxUnclaimedBytes: maxUnclaimedBytes + REST_BYTES }
    this.#onRoom()
  }

  charge(count: number, bytes: number): void {
    const wasFull = this.isFull
    this.#count += count
    this.#bytes += bytes
    if (wasFull && !this.isFull) this.#onRoom()
  }

  mailboxFor({ kind }: Received<T>): Mailbox<T> {
    return this.#claims.get(kind) ?? this.rest
  }

  open(): Mailbox<T> {
    const mailbox = new Mailbox(this)
    this.#mailboxes.add(mailbox)
    return mailbox
  }

  /** Returns what it still held. */
  close(mailbox: Mailbox<T>): Array<Received<T>> {
    this.#mailboxes.delete(mailbox)
    return mailbox.clear()
  }

  /** A mailbox for these kinds, with those that have arrived already; or the first kind that is taken. */
  claim(kinds: ReadonlyArray<string>): Mailbox<T> | string {
    const taken = kinds.find((kind) => this.#claims.has(kind))
    if (taken !== undefined) return taken
    const mailbox = this.open()
    for (const kind of kinds) this.#claims.set(kind, mailbox)
    this.#sort(this.rest.clear())
    return mailbox
  }

  /** What it still holds goes back among the rest, in order. */
  unclaim(mailbox: Mailbox<T>): void {
    for (const [kind, claimant] of this.#claims) if (claimant === mailbox) this.#claims.delete(kind)
    const left = this.close(mailbox)
    if (left.length === 0) return
    this.#sort([...left, ...this.rest.clear()].sort((a, b) => a.id - b.id))
    this.neglect.watch()
    queueMicrotask(() => this.rest.wake())
  }

  finish(end: ChannelEnd): void {
    this.end = end
    this.neglect.stop()
    for (const mailbox of Array.from(this.#mailboxes)) mailbox.waiters.wakeAll()
  }

  endAll(): void {
    for (const mailbox of this.#mailboxes) for (const message of mailbox.clear()) message.end()
  }

  #sort(messages: ReadonlyArray<Received<T>>): void {
    for (const message of messages) this.mailboxFor(message).push(message)
  }
}
