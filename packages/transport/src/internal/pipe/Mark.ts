interface Marked<Parts> {
  readonly members: object
  readonly parts: Parts
}

/**
 * Ties what a pipe is made of to its public members. A mark survives `{ ...pipe }`, so a copy stays fast, but in
 * `{ ...pipe, send: mine }` the parts no longer stand for the pipe.
 */
export class Mark<Parts> {
  readonly #id: symbol

  constructor(name: string) {
    this.#id = Symbol(name)
  }

  put<Members extends object>(members: Members, parts: Parts): Members {
    return { ...members, [this.#id]: { members, parts } }
  }

  /** The parts, unless a member has been replaced. */
  partsOf(pipe: object): Parts | undefined {
    const marked = this.#on(pipe)
    if (marked === undefined) return undefined
    const members = marked.members as Record<string, unknown>
    for (const name in members) {
      // A sender and a receiver that are spread into one object have one `maxBlobSize` between them.
      if (name !== "maxBlobSize" && (pipe as typeof members)[name] !== members[name]) return undefined
    }
    return marked.parts
  }

  /** The parts of the pipe that this one is, or was copied from. */
  originOf(pipe: object): Parts | undefined {
    return this.#on(pipe)?.parts
  }

  #on(pipe: object): Marked<Parts> | undefined {
    return (pipe as Record<symbol, Marked<Parts>> | undefined)?.[this.#id]
  }
}
