export * as IpcPool from "./IpcPool.ts"
export * as PoolError from "./PoolError.ts"
