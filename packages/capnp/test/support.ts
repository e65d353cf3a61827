import * as Internal from "../src/internal/index.ts"

/** Segments of one size, full of old bytes, and not at the start of their memory. */
export const dirtyAllocator = (cap: number): Internal.Allocator => ({
  allocate: (minBytes) => {
    if (minBytes > cap) throw new Error("over the cap")
    return Internal.HeapRegion.over(new Uint8Array(cap + 32).fill(0xee).subarray(16, 16 + cap))
  },
})

export const segmentsOf = (builder: Internal.MessageBuilder) =>
  Array.from({ length: builder.segmentCount }, (_, index) => {
    const { bytes, start } = builder.region(index)
    return new Uint8Array(bytes.subarray(start, start + builder.used(index)))
  })

export const messageFrom = (segments: ReadonlyArray<Uint8Array>, limits = Internal.defaultLimits) =>
  new Internal.MessageReader(
    segments.map((segment) => Internal.HeapRegion.over(segment)),
    limits,
  )

export const readerOf = (builder: Internal.MessageBuilder, limits = Internal.defaultLimits) =>
  messageFrom(segmentsOf(builder), limits)
