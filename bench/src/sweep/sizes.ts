/** 64 B to 1 GiB. */
export const sizes: ReadonlyArray<number> = [6, 10, 14, 18, 22, 26, 30].map((power) => 2 ** power)

export const sizeName = (bytes: number): string => {
  const step = Math.floor(Math.log2(bytes) / 10)
  return `${bytes / 1024 ** step} ${["B", "KiB", "MiB", "GiB"][step]}`
}

/** Median microseconds at each of the sizes, of which the last may be missing. */
export interface Series {
  readonly name: string
  readonly micros: ReadonlyArray<number>
}
