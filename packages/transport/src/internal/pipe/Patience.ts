import { Backoff } from "./Backoff.ts"
import { Yielder } from "./Yielder.ts"

/** Long enough for a peer to wake on an idle CPU and to answer from cold caches. */
export const PATIENT_MILLIS = 0.25
/** Where answers take longer, only one request in this many waits for its own. */
const MAX_BACKOFF = 255

/**
 * Decides whether the sender of a lone request stays awake for the answer, which saves one wake-up of two. It yields
 * the CPU meanwhile, since the peer may have been woken on the same one.
 */
export class Patience {
  isOn = false
  readonly #backoff = new Backoff(MAX_BACKOFF)
  readonly #yielder = new Yielder()

  /** False if that has not been paying off. */
  begin(): boolean {
    return (this.isOn = !this.#backoff.skips() && !this.#yielder.backoff.skips())
  }

  end(isAnswered: boolean, spentMillis: number): void {
    if (!this.isOn) return
    this.isOn = false
    if (isAnswered) this.#backoff.succeeded()
    else this.#backoff.failed()
    this.#yielder.record(spentMillis - PATIENT_MILLIS)
  }
}
