export interface WeakReferences {
  /** The id of a reference that a minor collection can clear. It takes memory until it is dropped. */
  referWeakly(target: object): number
  dereference(id: number): object | undefined
  dropReference(id: number): void
}
