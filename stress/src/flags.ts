import { parseArgs } from "node:util"

const refuse = (problem: string, defaults: object): never => {
  const usage = Object.entries(defaults).map(([name, value]) => `--${name} ${value === "" ? "TEXT" : value}`)
  console.error(`${problem}\nFlags, with their defaults: ${usage.join(" ")}`)
  process.exit(2)
}

/** The command line's flags. One whose default is a number must be a whole number. */
export const flags = <Flags extends Record<string, string | number>>(defaults: Flags): Flags => {
  const options = Object.fromEntries(Object.keys(defaults).map((name) => [name, { type: "string" } as const]))
  try {
    const given = Object.entries(parseArgs({ options }).values).map(([name, text]) => {
      if (typeof defaults[name] === "string") return [name, text]
      if (!/^\d+$/.test(String(text))) throw new Error(`--${name} must be a whole number`)
      return [name, Number(text)]
    })
    return { ...defaults, ...Object.fromEntries(given) }
  } catch (error) {
    return refuse((error as Error).message, defaults)
  }
}
