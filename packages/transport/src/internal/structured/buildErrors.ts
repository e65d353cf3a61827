import { CapnpError } from "#capnp"
import { StructuredError, SystemError } from "#core"
import { ShmError } from "#shm"
import type { PrepareError } from "#shm/internal"
import type { BuildError, SendError } from "../../StructuredChannel.ts"

const buildErrors = [
  StructuredError.InternalErrorSerializeLeafTooBig,
  ShmError.ArenaFull,
  ShmError.NoSpace,
  ShmError.PoolBusy,
  ShmError.InvalidUse,
  ShmError.Released,
  ShmError.Unsupported,
  ShmError.ShmBipcMiscLibraryError,
  SystemError,
]

/** Tells what a builder throws from what a user's own code does. */
export const isBuildError = (thrown: unknown): thrown is BuildError =>
  CapnpError.isCapnpError(thrown) || buildErrors.some((type) => thrown instanceof type)

export const asSendError = (error: PrepareError, resource: string): SendError =>
  error._tag === "LendingFailed"
    ? new StructuredError.SerializeFailedSessionHosed({ resource, detail: error.message })
    : error
