import type { Spinning } from "./spinner.ts"

/** All that the pipes of one thread share in order to spin and to take turns. Times are those of `performance.now`. */
export const thread = {
  /** The pipes that the spinner polls. */
  spinning: [] as Array<Spinning>,
  isSpinnerScheduled: false,
  /** A clock that runs only while we spin in vain. Time spent serving one pipe is no waste for the others. */
  wastedMillis: 0,
  /** Whether there has been a message since the spinner last started. */
  hasWorked: false,

  /** When the event loop is owed its next turn, or 0 if it has just had one. */
  sliceEnd: 0,
  /** The work done since the last look at the clock. */
  cost: 0,

  /** When a peer was last woken, and how many blobs had been sent by then. */
  lastWake: 0,
  sentByLastWake: 0,
}
