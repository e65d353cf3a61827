/** 64 B to 1 GiB. */
export const sizes: ReadonlyArray<number> = [6, 10, 14, 18, 22, 26, 30].map((power) => 2 ** power)

export const sizeName = (bytes: number): string => {
  const step = Math.floor(Math.log2(bytes) / 10)
  return `${bytes / 1024 ** step} ${["B", "KiB", "MiB", "GiB"][step]}`
}

/** How many round trips to time, so that one which copies takes under a second. */
export const countFor = (bytes: number): number => Math.max(3, Math.min(2000, Math.floor(2 ** 26 / bytes)))

/** Median microseconds at each of the sizes, up to where the contender gave up. */
export interface Series {
  readonly name: string
  readonly micros: ReadonlyArray<number>
}
