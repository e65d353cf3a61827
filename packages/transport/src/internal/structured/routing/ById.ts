const SLOTS = 64

/**
 * A Map for ids that count up and are soon deleted. V8 rebuilds a small Map at nearly every deletion, in the old
 * generation, where the dead tables also keep their values from dying young.
 */
export class ById<Value> {
  size = 0
  readonly #ids = new Float64Array(SLOTS)
  readonly #values: Array<Value | undefined> = Array.from({ length: SLOTS })
  /** Those whose slot was taken. */
  readonly #others = new Map<number, Value>()

  get(id: number): Value | undefined {
    return this.#ids[id % SLOTS] === id ? this.#values[id % SLOTS] : this.#others.get(id)
  }

  /** `id` is above 0, and new. */
  add(id: number, value: Value): void {
    this.size++
    if (this.#ids[id % SLOTS] !== 0) return void this.#others.set(id, value)
    this.#ids[id % SLOTS] = id
    this.#values[id % SLOTS] = value
  }

  delete(id: number): boolean {
    if (id !== 0 && this.#ids[id % SLOTS] === id) {
      this.#ids[id % SLOTS] = 0
      this.#values[id % SLOTS] = undefined
    } else if (!this.#others.delete(id)) {
      return false
    }
    this.size--
    return true
  }

  /** In order. */
  get ids(): Array<number> {
    return [...this.#ids.filter((id) => id !== 0), ...this.#others.keys()].sort((a, b) => a - b)
  }
}
