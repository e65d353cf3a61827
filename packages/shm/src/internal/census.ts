/** The shared memory of this thread, which metrics read only when they are asked. */
export const census = {
  arenas: new Set<{ readonly usage: { readonly used: number; readonly committed: number } }>(),
  bytesLent: 0,
  /** Of lent messages whose arrays had to be copies, because the budget for borrowed memory was used up. */
  bytesOverBudget: 0,
}
