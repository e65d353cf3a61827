import { type Capnp, CapnpError } from "#capnp"
import { initRoot, writeRoot } from "#capnp/internal"
import { StructuredError, SystemError } from "#core"
import { ShmError } from "#shm"
import type { PrepareError } from "#shm/internal"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { BuildError, Built as Public, SendError } from "../../StructuredChannel.ts"
import { Draft, type SegmentSource } from "./Draft.ts"

export const BuiltTypeId = "~effect-ipc/StructuredChannel/Built"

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

/** Builders are plain objects, so they throw their errors. Anything else that was thrown is a defect. */
export const failWithThrown = (thrown: unknown): Effect.Effect<never, BuildError> =>
  CapnpError.isCapnpError(thrown) || buildErrors.some((type) => thrown instanceof type)
    ? Effect.fail(thrown as BuildError)
    : Effect.die(thrown)

export const asSendError = (error: PrepareError, resource: string): SendError =>
  error._tag === "LendingFailed"
    ? new StructuredError.SerializeFailedSessionHosed({ resource, detail: error.message })
    : error

/** The implementation of `StructuredChannel.Built`. */
export class Built {
  readonly [BuiltTypeId]: Capnp.Any
  readonly draft: Draft

  constructor(type: Capnp.Any, draft: Draft) {
    this[BuiltTypeId] = type
    this.draft = draft
  }

  get byteLength(): number {
    const { builder } = this.draft
    let bytes = 0
    for (let index = 0; index < builder.segmentCount; index++) bytes += builder.used(index)
    return bytes
  }

  get release(): Effect.Effect<void> {
    return Effect.sync(() => this.draft.release())
  }
}

export const build = <T extends Capnp.Any, E, R>(
  type: T,
  source: SegmentSource,
  content: Capnp.Init<T> | ((root: Capnp.Builder<T>) => Effect.Effect<unknown, E, R> | void),
): Effect.Effect<Public<T>, BuildError | E, R | Scope.Scope> =>
  Effect.acquireRelease(
    Effect.sync(() => new Built(type, new Draft(source))),
    (built) => built.release,
  ).pipe(
    Effect.tap((built) =>
      Effect.suspend((): Effect.Effect<unknown, E, R> => {
        const { builder } = built.draft
        const result: unknown =
          typeof content === "function"
            ? (content as (root: unknown) => unknown)(initRoot(type, builder))
            : writeRoot(type, builder, content)
        return Effect.isEffect(result) ? (result as Effect.Effect<unknown, E, R>) : Effect.void
      }).pipe(
        Effect.catchDefect(failWithThrown),
        Effect.onError(() => built.release),
      ),
    ),
    Effect.map((built) => built as unknown as Public<T>),
  )
