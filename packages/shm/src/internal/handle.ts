import { InvalidHandle } from "../ShmError.ts"

/** Throws InvalidHandle unless the handle has this size. */
export const handleData = (handle: Uint8Array, size: number, resource: string): DataView => {
  if (handle.length === size) return new DataView(handle.buffer, handle.byteOffset, size)
  throw new InvalidHandle({ resource, detail: `a handle here has ${size} bytes, not ${handle.length}` })
}

/** SHM-classic's handle: the object's offset in its pool. */
export const classicHandle = (offset: number): Uint8Array => new Uint8Array(Uint32Array.of(offset, 0).buffer)

/** SHM-jemalloc's handle: the arena, the pool and the offset. */
export const LENDING_HANDLE_BYTES = 12
