import { addonProblem } from "#native"
import * as Effect from "effect/Effect"
import { constants } from "node:os"
import { SystemError } from "../SystemError.ts"
import { setImmediate } from "./timers.ts"

export const errno = constants.errno

/** Says that something cannot be done here, why, and what to do. Undefined if the addon has loaded. */
export const needsAddon = (what: string): string | undefined =>
  addonProblem && `${what} needs the native addon, but ${addonProblem.reason}. ${addonProblem.remedy}`

/** From a failed call of the addon, which returned `-errno`. */
export const systemError = (result: number, syscall: string, resource: string, detail?: string): SystemError => {
  const lack = result === -errno.ENOSYS ? needsAddon("it") : undefined
  return new SystemError({ errno: -result, syscall, resource, detail: lack ?? detail })
}

export const checked = (result: number, syscall: string, resource: string): Effect.Effect<number, SystemError> =>
  result < 0 ? Effect.fail(systemError(result, syscall, resource)) : Effect.succeed(result)

/** From what `node:fs` threw. */
export const fromNodeError = (thrown: unknown, resource: string): SystemError => {
  const error = thrown as NodeJS.ErrnoException
  return error.errno === undefined
    ? systemError(-errno.EINVAL, "call", resource, error.message)
    : systemError(error.errno, error.syscall ?? "call", resource)
}

export const trySystem = <A>(resource: string, call: () => A): Effect.Effect<A, SystemError> =>
  Effect.try({ try: call, catch: (thrown) => fromNodeError(thrown, resource) })

/** Detached mappings and closed watchers are let go by the event loop, within two turns. */
export const settle: Effect.Effect<void> = Effect.callback((resume) => {
  setImmediate(() => setImmediate(() => resume(Effect.void)))
})

// Windows has neither, and gives every file the owner 0.
export const ownUid = (): number => process.geteuid?.() ?? 0
export const ownGid = (): number => process.getegid?.() ?? 0

/** For a look at a file that may be missing, or hidden from us. */
export const orUndefined = <A>(look: () => A): A | undefined => {
  try {
    return look()
  } catch {
    return undefined
  }
}
