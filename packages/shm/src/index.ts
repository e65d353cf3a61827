export * as Arena from "./Arena.ts"
export * as ShmError from "./ShmError.ts"
export * as Layout from "./Layout.ts"
