export * as PipeConformance from "./PipeConformance.ts"
