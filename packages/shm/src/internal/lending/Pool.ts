import { systemError } from "#core/internal"
import { native } from "#native"
import { Mapping, MAX_MAPPING_BYTES, READ_WRITE } from "../mapping.ts"

/** What a peer needs to map a pool. The descriptor stays ours, and closes with the pool. */
export interface PoolDescription {
  readonly id: number
  readonly fd: number
  readonly name?: string | undefined
  readonly size: number
}

/** A pool as its owner sees it. */
export interface PoolFile extends PoolDescription {
  readonly mapping: Mapping
  /** Called before a range is first used. Throws if the system has no room for it. */
  commit(offset: number, size: number): void
  close(): void
}

/** Where an arena's pools come from. */
export interface PoolSource {
  readonly named: boolean
  readonly maxPoolBytes: number
  /** Throws a tagged error. */
  create(size: number, resource: string): PoolFile
}

let lastId = 0

export const memfdPools: PoolSource = {
  named: false,
  maxPoolBytes: MAX_MAPPING_BYTES,
  create(size, resource) {
    const fd = native.createMemfd("effect-ipc-arena", size)
    if (fd < 0) throw systemError(fd, "memfd_create", resource)
    let mapping: Mapping | undefined
    const close = (): void => {
      mapping?.close()
      native.close(fd)
    }
    try {
      mapping = new Mapping(fd, size, READ_WRITE, resource)
      // From here on, the mapping above is the only way to write to it.
      const sealed = native.seal(fd, true)
      if (sealed < 0) throw systemError(sealed, "fcntl", resource, "sealing a pool needs Linux 5.1")
    } catch (error) {
      close()
      throw error
    }
    lastId = (lastId % 0x7fffffff) + 1
    return { id: lastId, fd, size, mapping, commit: () => {}, close }
  },
}
