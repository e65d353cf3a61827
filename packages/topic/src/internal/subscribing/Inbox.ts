import { type Capnp, CapnpError } from "#capnp"
import type { ReadLimits } from "#capnp/internal"
import { TransportError } from "#core"
import { type Counters, Detour, takeUnless, Waiters, within } from "#core/internal"
import type { Holdings, Lending } from "#shm/internal"
import { type FastLink, shouldYield, spend } from "#transport/link"
import type { NonEmptyArray } from "effect/Array"
import * as Effect from "effect/Effect"
import type { ReceiveError } from "../../Topic.ts"
import type { Policy } from "../settings.ts"
import { EndedFeeds } from "./EndedFeeds.ts"
import { CATCH_UP_MILLIS, type Feed, type FeedOwner } from "./Feed.ts"
import { LastMessage } from "./LastMessage.ts"
import { type Recipient, TopicMessage, type Unreadable } from "./TopicMessage.ts"

const CHUNK_MESSAGES = 256
/** Past this many ended publishers whose pools are still mapped, the messages of short-lived ones are copied. */
const MAX_LENDERS = 16
/** How long a sealed inbox waits for a message that its publisher may have dropped. */
const SEALED_TIMEOUT_MILLIS = 1000

type Obstacle = Effect.Effect<void, ReceiveError> | undefined

export interface InboxConfig<T extends Capnp.Any> {
  readonly resource: string
  readonly type: T | undefined
  readonly policy: Policy
  readonly limits: ReadLimits
  readonly holdings: Holdings
  readonly counters: Counters
  readonly maxMessageBytes: number
}

const isMapped = ({ borrowing }: Lending): boolean => borrowing.capacity > 0

/** One subscriber's messages, from all its publishers. */
export class Inbox<T extends Capnp.Any> implements Recipient<T>, FeedOwner {
  readonly type: T | undefined
  readonly policy: Policy
  readonly limits: ReadLimits
  readonly holdings: Holdings
  readonly counters: Counters
  readonly maxSegments: number
  readonly maxMessageBytes: number
  /** Runs when it has stopped being `isFull`. No fiber may run within it. */
  onRoom: () => void = () => {}
  readonly #resource: string
  readonly #waiters = new Waiters(() => this.#expectInput())
  /** Those that may queue more. */
  #feeds: ReadonlyArray<Feed> = []
  readonly #ended: EndedFeeds
  /** Of publishers that have gone, whose memory some message may still use. */
  #lenders: Array<Lending> = []
  readonly #last = new LastMessage<T>(this)
  /** Whose message is taken next. */
  #chosen: Feed | undefined = undefined
  /** Lost, with no later message of the same publisher to tell of it. */
  #carried = 0
  #missed = 0
  /** Why messages may have been lost without being counted. One receiver is told. */
  #problem: ReceiveError | undefined = undefined
  #closed: TransportError.ObjectShutdownAbortedCompletionHandler | undefined = undefined
  #isHeld = false
  #isSealed = false
  /** Counts what may have removed an obstacle. */
  #events = 0

  constructor(config: InboxConfig<T>) {
    this.type = config.type
    this.policy = config.policy
    this.limits = config.limits
    this.holdings = config.holdings
    this.counters = config.counters
    this.maxSegments = config.limits.maxSegments
    this.maxMessageBytes = config.maxMessageBytes
    this.#resource = config.resource
    this.#ended = new EndedFeeds(config.policy)
  }

  readonly receive: Effect.Effect<TopicMessage<T>, ReceiveError> = takeUnless(
    () => this.#obstacle(),
    () => this.#take(),
  )

  readonly receiveChunk: Effect.Effect<NonEmptyArray<TopicMessage<T>>, ReceiveError> = takeUnless(
    () => this.#obstacle(),
    () => this.#takeChunk(),
  )

  readonly latest: Effect.Effect<TopicMessage<T>, ReceiveError> = takeUnless(
    () => this.#obstacleToLatest(),
    () => this.#takeLatest(),
  )

  /** Whether it takes no more publishers, now or ever. */
  get isClosed(): boolean {
    return this.#closed !== undefined || this.#isSealed
  }

  /** Whether a suspend subscriber has all that it may keep of ended publishers. New ones then have to wait. */
  get isFull(): boolean {
    return this.policy.strategy === "suspend" && this.#ended.isFull
  }

  get hasManyLenders(): boolean {
    if (this.#lenders.length >= MAX_LENDERS) this.#lenders = this.#lenders.filter(isMapped)
    return this.#lenders.length >= MAX_LENDERS
  }

  get missed(): number {
    return this.#missed + this.#carried
  }

  /** How many messages it has yet to take or count, of the publishers that it has accepted. */
  get lag(): number {
    return this.#allFeeds.reduce((sum, feed) => sum + feed.lag, 0)
  }

  /** The size of those of them that have arrived. */
  get lagBytes(): number {
    return this.#allFeeds.reduce((sum, feed) => sum + feed.queue.bytes, 0)
  }

  add(feed: Feed): void {
    this.#feeds = [...this.#feeds, feed]
  }

  onInput(link: FastLink): void {
    this.#wake()
    if (this.#waiters.size > 0) link.expect()
  }

  /** For a feed that `hasEnded`. */
  end(feed: Feed, lending: Lending | undefined): void {
    if (this.#closed !== undefined) {
      feed.close()
      return lending?.close()
    }
    this.#feeds = this.#feeds.filter((other) => other !== feed)
    if (feed.queue.size > 0) this.#ended.add(feed)
    else this.#settle(feed)
    while (this.policy.strategy !== "suspend" && this.#ended.isOverfull) {
      const oldest = this.#ended.first!
      oldest.skipAllBut(0)
      this.#dropIfSpent(oldest)
    }
    if (lending !== undefined && isMapped(lending)) this.#lenders.push(lending)
    this.#wake()
  }

  /** For messages that no feed accounts for. */
  countMissed(count: number): void {
    this.#carried += count
  }

  report(problem: ReceiveError): void {
    this.#problem ??= problem
    this.#wake()
  }

  /** While it is held, receivers wait: messages that should come before those at hand, or replace them, are being read. */
  hold(isHeld: boolean): void {
    if (isHeld === this.#isHeld) return
    this.#isHeld = isHeld
    if (!isHeld) this.#wake()
  }

  /** Takes nothing that is published from now on, and closes once all that came before is received or counted. */
  seal(): void {
    this.#isSealed = true
    for (const feed of this.#feeds) feed.seal()
    this.#wake()
  }

  beforeRelease(message: TopicMessage<T>): void {
    this.#last.outlast(message)
  }

  close(): void {
    this.#closed ??= new TransportError.ObjectShutdownAbortedCompletionHandler({ resource: this.#resource })
    this.#last.forget()
    for (const feed of this.#allFeeds) feed.close()
    for (const lending of this.#lenders) lending.close()
    this.#feeds = []
    this.#lenders = []
    this.#ended.clear()
    this.#wake()
  }

  get #allFeeds(): Array<Feed> {
    return [...this.#feeds, ...this.#ended.all]
  }

  #expectInput(): void {
    for (const { link } of this.#feeds) link?.expect()
  }

  #wake(): void {
    this.#events++
    this.#waiters.wakeAll()
  }

  /** For an ended feed with nothing left. */
  #settle(feed: Feed): void {
    this.#carried += feed.lag
    this.#last.copyIfFrom(feed.source)
  }

  #dropIfSpent(feed: Feed): void {
    if (!feed.hasEnded) return
    const wasFull = this.isFull
    if (this.#ended.update(feed)) this.#settle(feed)
    if (wasFull && !this.isFull) this.onRoom()
  }

  /** What comes before any message. */
  #interruption(): Obstacle {
    if (this.#closed !== undefined) return Effect.fail(this.#closed)
    if (shouldYield()) return Effect.yieldNow
    if (this.#problem === undefined) return this.#isHeld ? this.#wait(false) : undefined
    return Effect.suspend(() => {
      const problem = this.#problem
      this.#problem = undefined
      return problem === undefined ? Effect.void : Effect.fail(problem)
    })
  }

  /** Chooses the message that was published first. */
  #obstacle(): Obstacle {
    const interruption = this.#interruption()
    if (interruption !== undefined) return interruption
    const { capacity, capacityBytes, strategy } = this.policy
    let chosen = this.#ended.first
    let isCatchingUp = false
    for (const feed of this.#feeds) {
      if (strategy === "sliding") feed.read(true)
      else if (feed.queue.size === 0) feed.read(false)
      const { first } = feed.queue
      if (first === undefined) continue
      // The newer messages are taken to be of the same size.
      const fitting = strategy === "sliding" ? Math.min(capacity, Math.ceil(capacityBytes / first.byteLength)) : 0
      if (fitting > 0 && feed.isCatchingUp(fitting)) isCatchingUp = true
      else if (chosen === undefined || first.time < chosen.queue.first!.time) chosen = feed
    }
    this.#choose(chosen)
    if (chosen !== undefined) return undefined
    return this.#isSealed ? this.#waitSealed() : this.#wait(isCatchingUp)
  }

  /** Chooses the message that was published last, if any is waiting. */
  #obstacleToLatest(): Obstacle {
    const interruption = this.#interruption()
    if (interruption !== undefined) return interruption
    let chosen: Feed | undefined
    for (const feed of this.#ended.first === undefined ? this.#feeds : this.#allFeeds) {
      feed.read(true)
      const { last } = feed.queue
      const isBehind =
        feed.link === undefined ? !feed.hasEnded : this.policy.strategy === "sliding" && feed.isCatchingUp(0)
      if (isBehind) return this.#wait(true)
      if (last !== undefined && (chosen === undefined || last.time >= chosen.queue.last!.time)) chosen = feed
    }
    this.#choose(chosen)
    return chosen === undefined && !this.#last.isThere ? this.#wait(false) : undefined
  }

  #wait(isCatchingUp: boolean): Effect.Effect<void> {
    const events = this.#events
    const woken = this.#waiters.waitUnless(() => this.#events !== events)
    return isCatchingUp ? within(woken, CATCH_UP_MILLIS, () => Effect.void) : woken
  }

  #waitSealed(): Effect.Effect<void> {
    const countRestAndClose = Effect.sync(() => {
      this.#carried += this.lag
      this.close()
    })
    if (this.#feeds.every(({ isComplete }) => isComplete)) return countRestAndClose
    return within(this.#wait(false), SEALED_TIMEOUT_MILLIS, () => countRestAndClose)
  }

  #choose(feed: Feed | undefined): void {
    this.#chosen = feed
    if (feed === undefined) return
    // This look may have read what other fibers were to be woken for.
    this.#events++
    this.#waiters.wakeAllSoon()
  }

  /** The feed's first message, which stays in its queue. */
  #open(feed: Feed): TopicMessage<T> | Unreadable {
    try {
      return new TopicMessage(this, feed.source, feed.queue.first!, this.#carried + feed.gap)
    } catch (thrown) {
      if (thrown instanceof CapnpError.SchemaMismatch || CapnpError.isCapnpError(thrown)) return thrown
      throw thrown
    }
  }

  #handOver(feed: Feed, message: TopicMessage<T>): TopicMessage<T> {
    this.#missed += message.missed
    this.#carried = 0
    feed.take()
    spend(0)
    return message.handOver()
  }

  /** Counts the feed's first message as missed. */
  #skipFirst(feed: Feed): void {
    this.#carried += feed.gap + 1
    feed.take().memory?.end()
  }

  /** One that cannot be read is a failure for this receiver, and counts as missed. */
  #take(): TopicMessage<T> {
    const feed = this.#chosen!
    const { time } = feed.queue.first!
    const opened = this.#open(feed)
    if (opened instanceof TopicMessage) return this.#afterTaking(feed, this.#handOver(feed, opened), time)
    this.#skipFirst(feed)
    throw new Detour(Effect.fail(this.#afterTaking(feed, opened, time)))
  }

  /** Up to the first that is lent, so that stopping a Stream strands little. A chunk would not slide. */
  #takeChunk(): NonEmptyArray<TopicMessage<T>> {
    const feed = this.#chosen!
    let last = this.#take()
    const chunk: NonEmptyArray<TopicMessage<T>> = [last]
    if (this.policy.strategy === "sliding") return chunk
    while (feed.queue.size > 0 && chunk.length < CHUNK_MESSAGES && last.memory === undefined) {
      const opened = this.#open(feed)
      if (!(opened instanceof TopicMessage)) break
      chunk.push((last = this.#handOver(feed, opened)))
    }
    if (chunk.length > 1) this.#afterTaking(feed, last, last.time)
    return chunk
  }

  #takeLatest(): TopicMessage<T> {
    const chosen = this.#chosen
    if (chosen === undefined) return this.#last.again()
    const isStale = this.#last.isThere && chosen.queue.last!.time < this.#last.time
    for (const feed of this.#allFeeds) {
      if (feed.queue.size === 0) continue
      feed.skipAllBut(1)
      if (feed === chosen && !isStale) continue
      this.#skipFirst(feed)
      this.#dropIfSpent(feed)
    }
    return isStale ? this.#last.again() : this.#take()
  }

  #afterTaking<A extends TopicMessage<T> | Unreadable>(feed: Feed, taken: A, time: number): A {
    this.#chosen = undefined
    this.#last.offer(taken, time)
    this.#dropIfSpent(feed)
    return taken
  }
}
