/** The shared memory of this thread, which metrics read only when they are asked. */
export const census = {
  arenas: new Set<{ readonly usage: { readonly used: number; readonly committed: number } }>(),
  bytesLent: 0,
}
