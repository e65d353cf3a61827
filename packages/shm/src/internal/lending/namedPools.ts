import { SharedName } from "#core"
import { errno, quote, systemError } from "#core/internal"
import { native } from "#native"
import { Mapping, READ_WRITE } from "../mapping.ts"
import { commit, createObject } from "../named.ts"
import type { PoolSource } from "./Pool.ts"

const COUNTER = SharedName.conventional({ type: "shm" }, "shm", "arenaLend", "nextPoolId")
const COUNTER_LOCK = SharedName.conventional({ type: "mtx" }, "shm", "arenaLend", "nextPoolId")
const EVERYONE = 0o666
/** Flow-IPC makes the object 4 bytes long and keeps the count just past them, where only a mapping reaches. */
const COUNTER_BYTES = 4
const LOCK_TRIES = 100

/** Set once the lock has outlasted our patience, which means that its holder died. */
let lockIsStuck = false

const increment = (): number => {
  const resource = `pool counter ${quote(COUNTER)}`
  let fd = native.shmCreate(COUNTER, EVERYONE)
  if (fd === -errno.EEXIST) fd = native.shmOpen(COUNTER, true)
  if (fd < 0) throw systemError(fd, "shm_open", resource)
  try {
    const error = commit(fd, 0, COUNTER_BYTES, resource)
    if (error !== undefined) throw error
    const mapping = new Mapping(fd, 2 * COUNTER_BYTES, READ_WRITE, resource).surviveTruncation()
    const counter = new Uint32Array(mapping.buffer, COUNTER_BYTES, 1)
    let id = 0
    while (id === 0) id = (Atomics.add(counter, 0, 1) + 1) & 0x7fffffff
    mapping.close()
    return id
  } finally {
    native.close(fd)
  }
}

/**
 * An id that no other pool on the machine has. C++ counts under a semaphore. If that is stuck, no C++ process can be
 * counting, and our own increment is atomic, so we go on without it.
 */
const nextPoolId = (): number => {
  let outcome: { id: number } | { thrown: unknown } | undefined
  const body = (): void => {
    try {
      outcome = { id: increment() }
    } catch (thrown) {
      outcome = { thrown }
    }
  }
  let tries = lockIsStuck ? 1 : LOCK_TRIES
  while (native.tryWithSemaphore(COUNTER_LOCK, EVERYONE, body) === -errno.EAGAIN && --tries > 0) {
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1)
  }
  lockIsStuck = tries === 0
  if (outcome === undefined) return increment()
  if ("thrown" in outcome) throw outcome.thrown
  return outcome.id
}

/** SHM-jemalloc's pools: objects in `/dev/shm`, named `prefix` and their id, with offsets that fit 31 bits. */
export const namedPools = (prefix: string, mode: number): PoolSource => ({
  named: true,
  maxPoolBytes: 2 ** 31 - native.pageSize,
  create(size, resource) {
    const id = nextPoolId()
    const name = SharedName.join(prefix, id)
    const fd = createObject(name, size, mode, resource)
    let mapping: Mapping | undefined
    const close = (): void => {
      mapping?.close()
      native.close(fd)
      native.shmUnlink(name)
    }
    try {
      mapping = new Mapping(fd, size, READ_WRITE, resource).surviveTruncation()
    } catch (error) {
      close()
      throw error
    }
    const commitRange = (offset: number, bytes: number): void => {
      const error = commit(fd, offset, bytes, resource)
      if (error !== undefined) throw error
    }
    return { id, fd, name, size, mapping, commit: commitRange, close }
  },
})
