import type { SystemError } from "#core"
import { attempt, quote, settle, systemError, trySystem } from "#core/internal"
import { native } from "#native"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { readdirSync } from "node:fs"
import { InvalidUse, NoSpace, PoolBusy, ShmBipcMiscLibraryError } from "../../ShmError.ts"
import { type MapError, MAX_MAPPING_BYTES } from "../mapping.ts"
import { availableBytes, commit, createObject, SHM_FOLDER } from "../named.ts"
import { ClassicPool, backOff } from "./ClassicPool.ts"
import { FIRST_BLOCK, isPoolHeader, MIN_POOL_BYTES, STATE } from "./Heap.ts"

/** A server's app pool and two sessions' pools fit the 64 MB of a container's `/dev/shm`, with room to spare. */
export const DEFAULT_POOL_BYTES = 16 * 2 ** 20
/** The event loop gets a turn after each step of committing a pool. */
const COMMIT_STEP_BYTES = 16 * 2 ** 20
const CREATION_TIMEOUT_MS = 5000

const INITIALIZING = 1
const READY = 2

export type CreateError = InvalidUse | NoSpace | MapError
export type OpenError = InvalidUse | PoolBusy | ShmBipcMiscLibraryError | MapError

export const poolResource = (name: string): string => `pool ${quote(name)}`

const stateOf = (pool: ClassicPool): Uint32Array => new Uint32Array(pool.mapping.buffer, STATE, 1)

const closeWithScope = <E>(open: Effect.Effect<ClassicPool, E>): Effect.Effect<ClassicPool, E, Scope.Scope> =>
  Effect.acquireRelease(open, (pool) =>
    Effect.andThen(
      Effect.sync(() => pool.close()),
      settle,
    ),
  )

/** Unless `persist`, its name goes when the Scope closes. On failure nothing is left. */
export const createPool = (
  name: string,
  options: { readonly size: number; readonly mode: number; readonly persist?: boolean | undefined },
): Effect.Effect<ClassicPool, CreateError, Scope.Scope> => {
  const { mode, persist, size } = options
  const resource = poolResource(name)
  const create = attempt<number, CreateError>(() => {
    if (!(Number.isInteger(size) && size >= MIN_POOL_BYTES && size <= MAX_MAPPING_BYTES)) {
      throw new InvalidUse({ resource, reason: `a pool has from ${MIN_POOL_BYTES} bytes to 4 GiB, not ${size}` })
    }
    const available = availableBytes()
    if (size > available) throw new NoSpace({ resource, requested: size, available })
    return createObject(name, size, mode, resource)
  })
  const commitAll = Effect.fnUntraced(function* (fd: number) {
    for (let offset = 0; offset < size; offset += COMMIT_STEP_BYTES) {
      if (offset > 0) yield* settle
      const error = commit(fd, offset, Math.min(COMMIT_STEP_BYTES, size - offset), resource)
      if (error?._tag === "NoSpace") {
        return yield* new NoSpace({ resource, requested: size, available: error.available + offset })
      }
      if (error !== undefined) return yield* error
    }
  })
  const format = (fd: number): ClassicPool => {
    const pool = new ClassicPool(name, resource, fd, size, false)
    Atomics.store(stateOf(pool), 0, INITIALIZING)
    pool.heap.format()
    Atomics.store(stateOf(pool), 0, READY)
    return pool
  }
  const unlink = Effect.sync(() => void native.shmUnlink(name))
  return Effect.uninterruptibleMask((restore) =>
    Effect.flatMap(create, (fd) =>
      restore(commitAll(fd)).pipe(
        Effect.andThen(closeWithScope(attempt<ClassicPool, MapError>(() => format(fd)))),
        Effect.onError(() =>
          Effect.andThen(
            unlink,
            Effect.sync(() => native.close(fd)),
          ),
        ),
        Effect.tap(persist ? Effect.void : Effect.addFinalizer(() => unlink)),
      ),
    ),
  )
}

const mapExisting = (name: string, readOnly: boolean): ClassicPool => {
  const resource = poolResource(name)
  const fd = native.shmOpen(name, !readOnly)
  if (fd < 0) throw systemError(fd, "shm_open", resource)
  try {
    const size = native.fileSize(fd)
    if (size < 0) throw systemError(size, "fstat", resource)
    if (size === 0) throw new PoolBusy({ resource, detail: "its creator has not given it a size" })
    if (size < MIN_POOL_BYTES) throw new ShmBipcMiscLibraryError({ resource, detail: `it has only ${size} bytes` })
    if (size > MAX_MAPPING_BYTES)
      throw new InvalidUse({ resource, reason: `it has ${size} bytes, which is over 4 GiB` })
    return new ClassicPool(name, resource, fd, size, readOnly)
  } catch (error) {
    native.close(fd)
    throw error
  }
}

const openReady = (name: string, readOnly: boolean): ClassicPool => {
  const pool = mapExisting(name, readOnly)
  try {
    const state = Atomics.load(stateOf(pool), 0)
    if (state < READY) throw new PoolBusy({ resource: pool.resource, detail: "its creator has not set it up" })
    if (state > READY) throw pool.heap.damaged("it is not a classic pool")
    if (!isPoolHeader(pool.mapping.data, pool.mapping.size))
      throw pool.heap.damaged("its header does not match its size")
    return pool
  } catch (error) {
    pool.close()
    throw error
  }
}

/** Waits a few seconds for a pool that is still being created. */
export const openPool = (name: string, readOnly = false): Effect.Effect<ClassicPool, OpenError, Scope.Scope> =>
  Effect.suspend(() => {
    const deadline = performance.now() + CREATION_TIMEOUT_MS
    const once = closeWithScope(attempt<ClassicPool, OpenError>(() => openReady(name, readOnly)))
    const loop = (round: number): Effect.Effect<ClassicPool, OpenError, Scope.Scope> =>
      Effect.catchTag(once, "PoolBusy", (busy) =>
        performance.now() > deadline ? Effect.fail(busy) : Effect.flatMap(backOff(round), () => loop(round + 1)),
      )
    return loop(0)
  })

export const removePool = (name: string): Effect.Effect<void, SystemError> =>
  Effect.suspend(() => {
    const result = native.shmUnlink(name)
    return result < 0 ? Effect.fail(systemError(result, "shm_unlink", poolResource(name))) : Effect.void
  })

const isPool = (name: string): boolean => {
  const fd = native.shmOpen(name, false)
  if (fd < 0) return false
  try {
    const header = new DataView(new ArrayBuffer(FIRST_BLOCK))
    native.readAt(fd, new Uint8Array(header.buffer), 0)
    return header.getUint32(STATE, true) === READY && isPoolHeader(header, native.fileSize(fd))
  } finally {
    native.close(fd)
  }
}

export const listPools: Effect.Effect<Array<string>, SystemError> = trySystem(SHM_FOLDER, () =>
  readdirSync(SHM_FOLDER).filter(isPool).sort(),
)
