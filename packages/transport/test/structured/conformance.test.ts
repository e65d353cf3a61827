import { carriers } from "./carriers.ts"
import { structuredConformance } from "./suite.ts"

for (const [name, carrier] of Object.entries(carriers)) structuredConformance(name, carrier)
