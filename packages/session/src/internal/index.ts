export { hasSocketFile, isNamespaceInUse, PID_LIMIT, runsWithoutSocketFile } from "./meeting/acceptor.ts"
export { belongsToSocketFile, PID_FILE_SUFFIX, pidFileIn, readNamespace } from "./meeting/pidFile.ts"
export { placesOf } from "./meeting/runDirectory.ts"
export {
  CLAIM_INFIX,
  isAlive,
  SOCKET_FILE_SUFFIX,
  socketFileIn,
  socketOfClaim,
  statusOf,
} from "./meeting/socketFile.ts"
export { outsideSpans } from "./background.ts"
export { checking, integer, millis, reject } from "./config.ts"
export { acceptParent, connectToChild } from "./inherited.ts"
export { reportFallback } from "./log.ts"
