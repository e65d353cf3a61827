// The protocol, which semaphore.pml models. Only its owner writes a state file, so nothing is ever locked.
//
// Safety: a member writes its claim, and then reads all the others. Of two that claim at once, at least one sees the
// other's claim, and withdraws. Fairness: a member leaves alone what those with lower tickets want. Wake-ups: after each
// write that may let another go on, the writer reads all the others, and rings those whose turn it is.
import { SystemError } from "#core"
import { after, clearTimeout, fromNodeError, orUndefined, type RunInBackground } from "#core/internal"
import { PermitsMismatch } from "../SemaphoreError.ts"
import { type Membership, warn } from "./Membership.ts"
import { LONGEST_RETRY_MILLIS, type Peer } from "./Peer.ts"
import { Peers } from "./Peers.ts"
import { Flag, type State } from "./StateFile.ts"

export const FIRST_TURN_TIMEOUT_MILLIS = 500
const LONGEST_TURN_TIMEOUT_MILLIS = 2 ** 30

/** One fiber's permits, from asking to releasing. */
export class Request {
  readonly count: number
  status: "new" | "waiting" | "held" | "ended" = "new"
  failure: PermitsMismatch | undefined = undefined
  /** Called once it has stopped waiting, in the middle of an update. */
  onAnswer: (() => void) | undefined = undefined

  constructor(count: number) {
    this.count = count
  }
}

/** Someone who asks for permits. */
type Asker = Pick<State, "held" | "ticket" | "wanted">

export class Member {
  readonly peers: Peers
  /** Set while a peer's count differs, unless this member has once seen everyone agree with it. */
  mismatch: PermitsMismatch | undefined = undefined
  /** Why the last update could not be finished. */
  problem: SystemError | undefined = undefined
  readonly #membership: Membership
  readonly #state: State
  readonly #fork: RunInBackground
  readonly #queue = new Set<Request>()
  #isCountAgreed = false
  #needsWrite = false
  #needsRing = false
  #retryMillis = 0
  #timer: { readonly handle: NodeJS.Timeout | undefined; readonly due: number } | undefined = undefined
  #lastWarning: string | undefined = undefined
  #isStopped = false

  constructor(membership: Membership, fork: RunInBackground) {
    this.#membership = membership
    this.#state = membership.state
    this.#fork = fork
    this.peers = new Peers(membership.location, membership.id, fork, () => this.#updateAndRing())
  }

  /** Takes the permits if that needs no waiting, and overtakes nobody. */
  takeNow(request: Request): boolean {
    if (request.count > 0) {
      if (this.#queue.size > 0) return false
      let isTaken = false
      try {
        if (this.peers.living.length > 0) this.#read()
        const asker = { held: this.#state.held, ticket: Infinity, wanted: request.count }
        isTaken = this.#mayTake(asker) && this.#claim(asker)
      } catch {
        // The update meets the same problem, and deals with it.
        this.#needsRing = true
      }
      if (!isTaken) {
        if (this.#needsRing) this.update()
        return false
      }
      this.#state.held += request.count
      this.#confirm()
    }
    request.status = "held"
    return true
  }

  /** After `takeNow` has failed: whether holders or waiters were in the way, rather than something that soon passes. */
  isBusy(count: number): boolean {
    const asker = { held: this.#state.held, ticket: Infinity, wanted: count }
    return this.#queue.size > 0 || !this.#fits(asker, this.#membership.id, false)
  }

  enqueue(request: Request): void {
    request.status = "waiting"
    this.#queue.add(request)
    if (this.#queue.size > 1) return
    this.#announceFirst()
    this.#updateAndRing()
  }

  /** Releases its permits, or its place in line. */
  end(request: Request): void {
    const { count, status } = request
    request.status = "ended"
    if (status === "held") {
      this.#state.held -= count
      this.#needsWrite = true
    } else if (status === "waiting") {
      const wasFirst = this.#first() === request
      this.#queue.delete(request)
      if (wasFirst) this.#announceFirst()
      request.onAnswer?.()
    }
    if (this.#needsWrite) this.#updateAndRing()
  }

  /** Ends every request that waits. */
  dismissWaiters(): void {
    const waiting = [...this.#queue]
    this.#queue.clear()
    for (const request of waiting) {
      request.status = "ended"
      request.failure = this.mismatch
      request.onAnswer?.()
    }
    if (waiting.length > 0) this.#announceFirst()
  }

  /** Reads the others, and takes what it can for the fibers that wait. */
  update(): void {
    if (this.#isStopped) return
    try {
      this.#serveQueue()
      if (this.#needsRing) this.#ringThoseDue()
      this.#needsRing = false
      this.problem = undefined
    } catch (thrown) {
      const { resource } = this.#membership.location
      this.problem = thrown instanceof SystemError ? thrown : fromNodeError(thrown, resource)
    }
    this.#retryIfUnsure()
  }

  stop(): void {
    this.#isStopped = true
    clearTimeout(this.#timer?.handle)
  }

  #updateAndRing(): void {
    this.#needsRing = true
    this.update()
  }

  #first(): Request | undefined {
    return this.#queue.size === 0 ? undefined : this.#queue.values().next().value
  }

  /** Each request goes to the back of the line, so that processes take turns however many fibers they have. */
  #announceFirst(): void {
    const state = this.#state
    state.wanted = this.#first()?.count ?? 0
    if (state.wanted > 0) {
      for (const peer of this.peers.living) state.ticket = Math.max(state.ticket, peer.state?.ticket ?? 0)
      state.ticket++
    }
    this.#needsWrite = this.#needsRing = true
  }

  #serveQueue(): void {
    for (;;) {
      this.#read()
      if (this.mismatch !== undefined && this.#queue.size > 0) {
        this.dismissWaiters()
        continue
      }
      const request = this.#first()
      if (request === undefined || !this.#mayTake(this.#state)) return
      if (!this.#claim(this.#state)) continue
      this.#queue.delete(request)
      this.#state.held += request.count
      this.#announceFirst()
      this.#confirm()
      request.status = "held"
      request.onAnswer?.()
      if (this.#queue.size === 0) return
    }
  }

  /** After true, call `#confirm`. After false, read again, which also withdraws the claim. */
  #claim(asker: Asker): boolean {
    let isGranted = false
    try {
      this.#state.claimed = asker.wanted
      this.#needsWrite = true
      this.#read()
      isGranted = this.#mayTake(asker)
    } finally {
      this.#state.claimed = 0
      if (!isGranted) this.#needsWrite = this.#needsRing = true
    }
    return isGranted
  }

  /** If this write fails, the file still shows the claim, which keeps the others away just as well. */
  #confirm(): void {
    this.#needsWrite = true
    orUndefined(() => this.#write())
  }

  #write(): void {
    this.#membership.file.write(this.#state)
    this.#needsWrite = false
  }

  /** Writes any change of ours first. */
  #read(): void {
    const { file } = this.#membership
    if (this.#needsWrite) this.#write()
    const isDamaged = file.read() === undefined
    if (isDamaged || file.hasFlag(Flag.newcomer)) {
      this.peers.needsScan = true
      file.setFlag(Flag.newcomer, false)
    }
    const wasSkipped = file.hasFlag(Flag.skipped)
    if (wasSkipped) {
      // So that a process which is merely slow gets its turn in the end.
      this.#state.turnTimeoutMillis = Math.min(2 * this.#state.turnTimeoutMillis, LONGEST_TURN_TIMEOUT_MILLIS)
      file.setFlag(Flag.skipped, false)
    }
    if (isDamaged || wasSkipped) this.#write()
    this.peers.read()
    if (!this.#isCountAgreed) this.#compareCounts()
  }

  #compareCounts(): void {
    const { resource } = this.#membership.location
    const requested = this.#state.permits
    const other = this.peers.living.find(({ state }) => state !== undefined && state.permits !== requested)?.state
    this.mismatch = other && new PermitsMismatch({ resource, permits: other.permits, requested, pid: other.pid })
    this.#isCountAgreed = other === undefined && !this.peers.living.some(isHidden)
  }

  #mayTake(asker: Asker): boolean {
    return this.mismatch === undefined && !this.peers.living.some(isHidden) && this.#fits(asker, this.#membership.id)
  }

  /** Whether the member with this id can have what it wants, beside what others hold, claim, or wanted before it. */
  #fits({ held, ticket, wanted }: Asker, id: number, countsClaims = true): boolean {
    const share = (other: State, otherId: number, isSkipped: boolean): number => {
      if (otherId === id) return 0
      const isAhead = !isSkipped && (other.ticket < ticket || (other.ticket === ticket && otherId < id))
      return other.held + Math.max(countsClaims ? other.claimed : 0, isAhead ? other.wanted : 0)
    }
    let total = held + wanted + share(this.#state, this.#membership.id, false)
    for (const peer of this.peers.living)
      if (peer.state !== undefined) total += share(peer.state, peer.id, peer.isSkipped)
    return total <= this.#state.permits
  }

  /** A waiter that leaves its turn unused may be stopped. It keeps its ticket, and others go ahead until it wakes. */
  #ringThoseDue(): void {
    for (const peer of this.peers.living) {
      const { state } = peer
      const isDue = state !== undefined && state.wanted > 0 && this.#fits(state, peer.id)
      if (isDue) peer.ring()
      if (!isDue || peer.isSkipped) {
        peer.turn = undefined
        continue
      }
      const now = performance.now()
      if (peer.turn?.ticket !== state.ticket) peer.turn = { ticket: state.ticket, since: now }
      const millisLeft = peer.turn.since + state.turnTimeoutMillis - now
      if (millisLeft <= 0) peer.skip()
      this.#updateWithin(millisLeft)
    }
  }

  /** No ring may come from a peer that is hidden, or that has not connected to us. */
  #retryIfUnsure(): void {
    const { doorbells, location } = this.#membership
    const { living } = this.peers
    const isWaiting = this.#queue.size > 0
    const hasHidden = isWaiting && living.some(isHidden)
    if (this.problem === undefined && !hasHidden && !(isWaiting && doorbells.size < living.length)) {
      this.#retryMillis = 0
      this.#lastWarning = undefined
      return
    }
    this.#retryMillis = Math.min(2 * this.#retryMillis + 1, LONGEST_RETRY_MILLIS)
    this.#updateWithin(this.#retryMillis)
    if (this.#retryMillis < LONGEST_RETRY_MILLIS || (this.problem === undefined && !hasHidden)) return
    const warning =
      this.problem === undefined
        ? `${location.resource} waits for a process whose files were deleted, until it puts them back or ends`
        : `${this.problem.message}. It keeps trying`
    if (warning !== this.#lastWarning) this.#fork(warn(warning))
    this.#lastWarning = warning
  }

  #updateWithin(millis: number): void {
    const due = performance.now() + millis
    if (this.#timer !== undefined && this.#timer.due <= due) return
    clearTimeout(this.#timer?.handle)
    const handle = after(Math.max(millis, 1), () => {
      this.#timer = undefined
      this.#updateAndRing()
    })
    this.#timer = { handle, due }
  }
}

const isHidden = (peer: Peer): boolean => peer.isHidden
