export { hasSocketFile, isNamespaceInUse, PID_LIMIT, runsWithoutSocketFile } from "./meeting/acceptor.ts"
export { belongsToSocketFile, PID_FILE_SUFFIX, pidFileIn, readNamespace } from "./meeting/pidFile.ts"
export { checkPrivacy, openRunDirectory, placesOf, type RunDirectory, statusOf } from "./meeting/runDirectory.ts"
export {
  CLAIM_INFIX,
  hasRivalClaim,
  isAlive,
  isNobodyThere,
  openClaim,
  SOCKET_FILE_SUFFIX,
  socketFileIn,
  socketOfClaim,
} from "./meeting/socketFile.ts"
export { acceptParent, connectToChild } from "./inherited.ts"
export { reportFallback } from "./log.ts"
export { retryFor } from "./meeting/patience.ts"
export { checking, directoryOf, integer, millis, oneOf, reject, requireRunDirectory } from "./config.ts"
export { LendingRecords, type RecordCarrier } from "./memory/LendingRecords.ts"
