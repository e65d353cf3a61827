import type { SystemError } from "#core"
import { errno, systemError, trySystem } from "#core/internal"
import { native } from "#native"
import * as Effect from "effect/Effect"
import { readdirSync, statfsSync } from "node:fs"
import { NoSpace } from "../ShmError.ts"

export const SHM_FOLDER = "/dev/shm"
const POOL_ROOT = "_libipc_shm_"

/** Infinity if that is unknown, or `/dev/shm` has no limit. */
export const availableBytes = (): number => {
  try {
    const { bavail, blocks, bsize } = statfsSync(SHM_FOLDER)
    return blocks === 0 ? Infinity : bavail * bsize
  } catch {
    return Infinity
  }
}

/** A sparse object and its descriptor. Throws SystemError, and then leaves nothing. */
export const createObject = (name: string, size: number, mode: number, resource: string): number => {
  const fd = native.shmCreate(name, mode)
  if (fd < 0) throw systemError(fd, "shm_open", resource)
  const resized = native.resize(fd, size)
  if (resized === 0) return fd
  native.close(fd)
  native.shmUnlink(name)
  throw systemError(resized, "ftruncate", resource)
}

/** Takes memory for a range now, because a touch of a page that `/dev/shm` has no room for is a bus error. */
export const commit = (
  fd: number,
  offset: number,
  size: number,
  resource: string,
): NoSpace | SystemError | undefined => {
  const result = native.fallocate(fd, offset, size)
  if (result === -errno.ENOSPC) return new NoSpace({ resource, requested: size, available: availableBytes() })
  return result < 0 ? systemError(result, "posix_fallocate", resource) : undefined
}

/** Removes the pools of sessions whose names pass the test, and skips those that it may not. */
export const removePools = (isStale: (name: string) => boolean): Effect.Effect<void> =>
  Effect.ignore(
    trySystem(SHM_FOLDER, () => {
      for (const name of readdirSync(SHM_FOLDER))
        if (name.startsWith(POOL_ROOT) && isStale(name)) native.shmUnlink(name)
    }),
  )
