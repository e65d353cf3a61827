// Options, checked and with their defaults filled in. Each function throws `InvalidConfiguration`.
import type { Capnp } from "#capnp"
import { isType, NOT_A_TYPE, prepareType, type ReadLimits, resolveLimits } from "#capnp/internal"
import { integer, oneOf, reject } from "#core/internal"
import { problemWithLimits } from "#transport/link"
import { type Place, placeOf as placeOfShared } from "#transport/meeting"
import type { Options, Strategy, SubscriberOptions } from "../Topic.ts"
import type { Capacity } from "./Backlog.ts"

export const strategies: ReadonlyArray<Strategy> = ["suspend", "dropping", "sliding"]
/** Positions are compared modulo 2^32. */
export const MAX_MESSAGES = 2 ** 30
const DEFAULT_CAPACITY = 4096
const MiB = 2 ** 20

export type { Place }

/** What a subscriber asks of every publisher. */
export interface Policy extends Capacity {
  readonly strategy: Strategy
}

export const placeOf = (name: string, options: Options): Place => placeOfShared("topic", name, options)

export const policyOf = ({ capacity, capacityBytes, strategy }: SubscriberOptions): Policy => ({
  strategy: oneOf("strategy", strategy ?? "suspend", strategies),
  capacity: integer("capacity", capacity ?? DEFAULT_CAPACITY, 1, MAX_MESSAGES),
  capacityBytes: integer("capacityBytes", capacityBytes ?? (capacity === undefined ? 64 : 1024) * MiB, 1),
})

export const readLimitsOf = (options: Capnp.ReadOptions): ReadLimits => {
  const limits = resolveLimits(options)
  for (const [field, value] of Object.entries(limits)) {
    if (problemWithLimits({ [field]: value }) !== undefined) reject(field, "must be 1 or more")
  }
  return limits
}

export const optionalInteger = (field: string, value: number | undefined, least: number): number | undefined =>
  value === undefined ? undefined : integer(field, value, least)

/** Also generates its code, which the first message would otherwise wait for. */
export const requireType = (type: Capnp.Any): void => {
  if (!isType(type)) reject("type", NOT_A_TYPE)
  prepareType(type)
}
