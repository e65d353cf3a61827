import { structuredConformance } from "../../transport/test/structured/suite.ts"
import { connectSession } from "./support.ts"

structuredConformance("a session's fast path", { connect: connectSession({}), descriptors: 16 })

structuredConformance("a session's queues and socket", {
  connect: connectSession({ transport: "bipc-mq" }, { fastPath: false }),
  descriptors: 1,
  largest: 8184,
})

structuredConformance("a socket, with SHM-classic", {
  connect: connectSession({ backing: "classic" }, { fastPath: false }),
  descriptors: 1,
})

structuredConformance("rings, with SHM-jemalloc", { connect: connectSession({ backing: "jemalloc" }), descriptors: 16 })
