// The text of generated code, and the values that it refers to.
import { evaluate } from "../generate.ts"

export class Source {
  private readonly constants: Record<string, unknown>
  private readonly names = new Map<unknown, string>()
  private count = 0

  /** `helpers` are in scope under their own names. */
  constructor(helpers: Readonly<Record<string, unknown>>) {
    this.constants = { ...helpers }
  }

  /** A name for a value. Nothing from a schema enters the text in another way, except through `quoted`. */
  constant(value: unknown): string {
    let name = this.names.get(value)
    if (name === undefined) {
      name = `c${this.names.size}`
      this.names.set(value, name)
      this.constants[name] = value
    }
    return name
  }

  variable(): string {
    return `v${this.count++}`
  }

  /** V8 compiles a function in parentheses at once, and so parses it only once. */
  compile<F>(parameters: string, body: string): F {
    return evaluate<F>(this.constants, `(function (${parameters}) {\n${body}\n})`)
  }
}

/** A property's name as a string literal. None is `__proto__`, which an object literal would not define. */
export const quoted = (name: string): string => JSON.stringify(name)
