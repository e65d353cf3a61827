// Copies of code for one type each. V8 keeps one inline cache per place in the source and inlines only callees that it
// knows, so code shared by all types is several times slower. Everything here has a fallback for where `new Function`
// is forbidden.

export const canGenerate = ((): boolean => {
  try {
    // oxlint-disable-next-line typescript/no-implied-eval
    return new Function("return true")() === true
  } catch {
    return false
  }
})()

let generated = 0

/** Evaluates `expression` with the given constants in scope. Text from a schema belongs in the constants. */
export const evaluate = <A>(constants: Readonly<Record<string, unknown>>, expression: string): A => {
  // The counter defeats V8's compilation cache, which would have equal sources share their inline caches.
  const source = `"use strict"; /* ${generated++} */ const { ${Object.keys(constants).join()} } = $; return ${expression}`
  // oxlint-disable-next-line typescript/no-implied-eval
  return new Function("$", source)(constants) as A
}

/** The same function at a place of its own in the source, into which V8 inlines the closures that it calls. */
export const specialized = <F extends (a: never, b: never, c: never) => unknown>(run: F): F =>
  canGenerate ? evaluate({ run }, "(a, b, c) => run(a, b, c)") : run

export const once = <A>(make: () => A): (() => A) => {
  let made: A | undefined
  return () => (made ??= make())
}

/** Puts off generating a function until its first call, for those that most programs never call. */
export const whenUsed = <F extends (a: never, b: never, c: never) => unknown>(make: () => F): F => {
  let made: F | undefined
  return ((a, b, c) => (made ??= make())(a, b, c)) as F
}
