import { native } from "#native"
import { performance } from "node:perf_hooks"
import { Backoff } from "../pipe/Backoff.ts"
import { thread } from "../pipe/thread.ts"
import { traffic } from "../pipe/traffic.ts"
import { spend } from "../pipe/turn.ts"
import { Yielder } from "../pipe/Yielder.ts"
import type { RingReader } from "./RingReader.ts"

/** A CPU of our own is worth having only amid traffic this dense. A lone message is quicker on a shared one. */
const DENSE_MILLIS_PER_MESSAGE = 0.075
/** A yield that finds nobody costs a microsecond, so it is soon tried again. */
const MAX_BACKOFF = 15
/** What an exchange counts towards the event loop's next turn, which it does without. */
const EXCHANGE_BYTES = 32 * 1024
/** A message and what goes with it, such as the return of a loan. */
const MAX_BLOBS_PER_WAKE = 8

/** Dense traffic does better by spinning on two CPUs, which yielding would keep it from finding out. */
const isLoneWake = (now: number): boolean => {
  const isLone =
    now - thread.lastWake >= DENSE_MILLIS_PER_MESSAGE && traffic.blobsSent - thread.sentByLastWake <= MAX_BLOBS_PER_WAKE
  thread.lastWake = now
  thread.sentByLastWake = traffic.blobsSent
  return isLone
}

/**
 * A peer that is woken on our CPU cannot answer until we leave it. Yielding it there and back takes half the system
 * calls of sleeping, and no trip through our event loop. Where peers wake on CPUs of their own, this backs off.
 */
export class HandOver {
  /** Set by the outlet. */
  wokePeer = false
  readonly #isAllowed: boolean
  readonly #yielder = new Yielder({ longestMillis: 0.25, maxSavingsMillis: 2, savedPerMilli: 0 })
  readonly #backoff = new Backoff(MAX_BACKOFF)

  constructor(isAllowed: boolean) {
    this.#isAllowed = isAllowed
  }

  /** True if the peer has answered. */
  there(ring: RingReader, inlet: { peek(): boolean }): boolean {
    this.wokePeer = false
    const now = performance.now()
    if (!isLoneWake(now) || !this.#isAllowed || this.#backoff.skips() || this.#yielder.backoff.skips()) return false
    ring.sayYielding()
    this.#yieldCpu(now)
    spend(EXCHANGE_BYTES)
    const isAnswered = inlet.peek()
    if (isAnswered) this.#backoff.succeeded()
    else this.#backoff.failed()
    return isAnswered
  }

  /** For a writer whose reader has yielded to it. */
  back(): void {
    if (this.#isAllowed && !this.#yielder.backoff.skips()) this.#yieldCpu(performance.now())
  }

  #yieldCpu(start: number): void {
    native.yieldCpu()
    this.#yielder.record(performance.now() - start)
  }
}
