/** Flags that choose the program, or that only one process can have. */
const UNINHERITED =
  /^(-[eipc]|-pe|--(eval|print|interactive|check|input-type|run|test|watch|inspect|debug-port)(-.*)?)$/

/** The flags of this process that a worker should have too, such as those that load TypeScript. */
export const inheritedFlags = (execArgv: ReadonlyArray<string>): Array<string> => {
  let isKept = true
  return execArgv.filter((word, index) => {
    // A word that is no flag is the value of the one before it, and a program's text may look like anything.
    const isFlag = word.startsWith("-") && !/^(-e|-pe|--eval)$/.test(execArgv[index - 1] ?? "")
    if (isFlag) isKept = !UNINHERITED.test(word.split("=", 1)[0]!)
    return isKept
  })
}
