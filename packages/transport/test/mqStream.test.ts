import { blobConformance } from "./support/conformance.ts"
import { connectQueues, kinds } from "./support/queues.ts"

for (const kind of kinds) blobConformance(`MqStream over ${kind}`, connectQueues(kind))
