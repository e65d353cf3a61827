import { type Series, sizeName, sizes } from "./sizes.ts"

const [WIDTH, HEIGHT] = [860, 440]
const [LEFT, RIGHT, TOP, BOTTOM] = [70, 650, 46, 395]
const LABEL_HEIGHT = 16
const decades = ["1 µs", "10 µs", "100 µs", "1 ms", "10 ms", "100 ms", "1 s", "10 s"]
/** Told apart with any kind of colour vision (Okabe and Ito's palette). */
const colours = ["#0072b2", "#56b4e9", "#333333", "#e69f00", "#009e73", "#cc79a7", "#999999", "#d55e00"]

const x = (index: number): number => Math.round(LEFT + ((RIGHT - LEFT) * index) / (sizes.length - 1))
const y = (micros: number): number => Math.round(BOTTOM - ((BOTTOM - TOP) * Math.log10(micros)) / (decades.length - 1))

/** Each label stands beside the end of its line, or as near below that as there is room. */
const labelHeights = (all: ReadonlyArray<Series>): Map<Series, number> => {
  const heights = new Map<Series, number>()
  let above = -Infinity
  for (const series of all.toSorted((a, b) => b.micros.at(-1)! - a.micros.at(-1)!)) {
    heights.set(series, (above = Math.max(y(series.micros.at(-1)!), above + LABEL_HEIGHT)))
  }
  return heights
}

/** Round-trip time against size, on log axes. */
export const chart = (all: ReadonlyArray<Series>): string => {
  const labels = labelHeights(all)
  const grid = decades.map(
    (label, power) =>
      `<path d="M${LEFT} ${y(10 ** power)}H${RIGHT}" stroke="#e4e4e4"/><text x="${LEFT - 10}" y="${y(10 ** power) + 4}" text-anchor="end">${label}</text>`,
  )
  const ticks = sizes.map(
    (bytes, index) => `<text x="${x(index)}" y="${BOTTOM + 22}" text-anchor="middle">${sizeName(bytes)}</text>`,
  )
  const lines = all.map((series, rank) => {
    const colour = colours[rank % colours.length]
    const points = series.micros.map((micros, index) => `${x(index)},${y(micros)}`).join(" ")
    return (
      `<polyline points="${points}" fill="none" stroke="${colour}" stroke-width="${rank === 0 ? 3.5 : 1.8}"/>` +
      `<text x="${RIGHT + 16}" y="${labels.get(series)! + 4}" fill="${colour}" font-weight="${rank === 0 ? 700 : 400}">${series.name}</text>`
    )
  })
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${HEIGHT}" font-family="sans-serif" font-size="13" fill="#333">`,
    `<rect width="${WIDTH}" height="${HEIGHT}" fill="#fff"/>`,
    `<text x="${LEFT}" y="24" font-size="15" font-weight="700">Median time to request and receive a message, by its size</text>`,
    ...grid,
    ...ticks,
    ...lines,
    "</svg>\n",
  ].join("\n")
}
