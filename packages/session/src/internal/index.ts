export { defaultRunDirectory } from "./config.ts"
export { isListening, PID_FILE_SUFFIX, readNamespace } from "./meeting/discovery.ts"
