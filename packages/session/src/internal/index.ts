export { isNamespaceInUse, PID_LIMIT, runsWithoutSocketFile } from "./meeting/acceptor.ts"
export { belongsToSocketFile, PID_FILE_SUFFIX, pidFileIn, readNamespace } from "./meeting/pidFile.ts"
export { openRunDirectory } from "./meeting/runDirectory.ts"
export { CLAIM_INFIX, isAlive, SOCKET_FILE_SUFFIX, socketFileIn, socketOfClaim } from "./meeting/socketFile.ts"
