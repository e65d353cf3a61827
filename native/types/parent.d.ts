export interface Parent {
  /** Has the kernel kill this process when the thread that started it ends. Check afterwards that it has not already. */
  dieWithParent(): number
}
