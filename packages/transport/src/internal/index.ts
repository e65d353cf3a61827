export { removeQueues } from "./mq/removal.ts"
export { openQueuePort, type QueuePortError, type QueuePortOptions } from "./mq/streamEnds.ts"
