import { native } from "#native"

/** As `WeakRef`, but it does not make its target outlive minor collections. It has to be dropped. */
export class Weak<Target extends object> {
  #id: number

  constructor(target: Target) {
    this.#id = native.referWeakly(target)
  }

  get target(): Target | undefined {
    return native.dereference(this.#id) as Target | undefined
  }

  drop(): void {
    native.dropReference(this.#id)
    this.#id = -1
  }
}
