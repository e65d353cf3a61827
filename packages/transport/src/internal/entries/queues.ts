// Message queues as ports, and their removal.
export { backends as queueBackends, removeQueues, unlinkStream } from "../mq/removal.ts"
export { queuesMarkedBy, sentinelsOf } from "../mq/sentinels.ts"
export { openQueuePort, type QueuePortError, type QueuePortOptions } from "../mq/streamEnds.ts"
