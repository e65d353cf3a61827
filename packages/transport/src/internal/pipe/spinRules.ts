// Every number that spinning depends on, by rule. Each rule names the benchmark cases that get worse without it.

// 1. Spin before sleeping (`ring-rtt`, `order-hot`), and back off while that catches nothing (`server-cpu-1k`).

/** Longer than a sleeping peer takes to wake, and shorter than the gaps of a steady trickle (`server-cpu-10k`). */
export const SPIN_MICROS = 60
/** After a run of failures, one attempt in this many is still made. Rule 2 backs off in the same way. */
export const MAX_BACKOFF = 255
/** The default of the `spin` option, which no spin outlasts. A larger one lengthens every spin in proportion. */
export const DEFAULT_SPIN_MILLIS = 0.5

// 2. Wake a sleeping peer before the message is encoded (`small-paced`). It has no number of its own.

// 3. Yield the CPU while spinning (`order-hot` on one CPU), unless that loses it to a busy process (`contended`).

/** A spin makes no system call for this long, since an answer in dense traffic comes sooner (`ring-rtt`). */
export const QUIET_MICROS = 8
/** A longer yield has probably gone to a thread that keeps the CPU for as long as it may. */
export const SLOW_YIELD_MICROS = 1000
/** What a sleep and a wake-up cost, and so the credit for a fast yield. */
export const WAKE_UP_MICROS = 20
/** This much of slow yields is tolerated, so that V8's background compiles do not turn yielding off. */
export const MAX_YIELD_CREDIT_MICROS = 25_000
/** Credit for each microsecond in which other threads ran and then gave the CPU back. */
export const CREDIT_PER_SHARED_MICRO = 8
/** A slow yield costs milliseconds, so it is risked far more seldom than a spin. */
export const MAX_YIELD_BACKOFF = 4095

// 4. Sleep once when two threads keep taking turns on one CPU while another is idle (`order-hot`).

export const SHARED_WAITS_BEFORE_MOVING = 64

// 5. While input keeps coming at once, take it from microtasks, which are cheaper than the addon's call (`ring-rtt`).

/** A glance may hold up other microtasks, and so is very short. */
export const GLANCE_MICROS = 2
/** Ticks, immediates and timers wait behind a run of glances, so no further one starts after this long. */
export const GLANCE_RUN_MILLIS = 0.04

// Timers and I/O get a turn after this long (`timer-lateness`).

export const SLICE_MICROS = 500
