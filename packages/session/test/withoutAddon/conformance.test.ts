import { PipeConformance } from "../../../testing/src/index.ts"
import { structuredConformance } from "../../../transport/test/structured/suite.ts"
import { inMemory, overSocket } from "./support.ts"

PipeConformance.blobs("a session with no addon", overSocket, { maxBufferedBytes: 2 ** 20 })
PipeConformance.blobs("a session in memory with no addon", inMemory, { maxBufferedBytes: 2 ** 20 })

structuredConformance("a session with no addon", { connect: overSocket, descriptors: 0 })
