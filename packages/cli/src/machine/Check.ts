/** A `warning` limits one feature. With an `error`, sessions do not work. */
export interface Check {
  readonly name: string
  readonly status: "ok" | "warning" | "error"
  readonly found: string
  readonly remedy: string | null
}

export type Finding = Omit<Check, "name">

export const ok = (found: string): Finding => ({ status: "ok", found, remedy: null })
export const warning = (found: string, remedy: string): Finding => ({ status: "warning", found, remedy })
export const error = (found: string, remedy: string): Finding => ({ status: "error", found, remedy })
