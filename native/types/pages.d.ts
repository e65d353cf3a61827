export interface Pages {
  readonly pageSize: number
  openPagemap(): number
  /** Drops the pages of a private mapping that were written to; all in the range, if `pagemap` cannot be read. */
  dropWritten(mapping: ArrayBuffer, offset: number, size: number, pagemap: number): number
  /**
   * Puts ordinary memory in the mapping's place, at the same address: a copy of each view that has a ticket, and zeroes
   * elsewhere. What another thread writes meanwhile may be lost.
   */
  leaveFile(mapping: ArrayBuffer): number
  /** Faults the range in for writing, which is quicker than touching each page. Needs Linux 5.14. */
  populate(mapping: ArrayBuffer, offset: number, size: number): number
}
