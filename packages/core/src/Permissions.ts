/**
 * Who may open the files, queues and pools that a process creates. The umask has no effect on them.
 *
 * @since 0.1.0
 */

/**
 * Flow-IPC's permissions levels, each at the index of its number.
 *
 * @category constants
 * @since 0.1.0
 */
export const levels = ["none", "user", "group", "unrestricted"] as const

/**
 * Nobody, the owner, the owner's group, or everybody.
 *
 * @category models
 * @since 0.1.0
 */
export type Level = (typeof levels)[number]

const resourceModes = { none: 0, user: 0o600, group: 0o660, unrestricted: 0o666 }

/**
 * The mode of a queue, a pool or a semaphore.
 *
 * @category getters
 * @since 0.1.0
 */
export const resourceMode = (level: Level): number => resourceModes[level]

/**
 * The mode of a file that only its owner writes, such as a PID file.
 *
 * @category getters
 * @since 0.1.0
 */
export const fileMode = (level: Level): number => resourceModes[level] & 0o644
