export * as Capnp from "./Capnp.ts"
export * as CapnpError from "./CapnpError.ts"
export * as CapnpRuntime from "./CapnpRuntime.ts"
