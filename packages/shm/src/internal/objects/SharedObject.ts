import { attempt } from "#core/internal"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { Shared } from "../../Arena.ts"
import { InvalidUse } from "../../ShmError.ts"
import type { Codec } from "./Codec.ts"
import type { Space } from "./Space.ts"

/** A Space that holds one object. */
export interface Rooted extends Space {
  readonly root: number
}

export class SharedObject<A, S extends Rooted = Rooted> implements Shared<A> {
  readonly space: S
  readonly codec: Codec

  constructor(space: S, codec: Codec) {
    this.space = space
    this.codec = codec
  }

  get value(): A {
    const { codec, space } = this
    space.locate(space.root, codec.size)
    return codec.get(space, space.root, space.allocationAt(space.root, codec.size)) as A
  }

  get release(): Effect.Effect<void> {
    return Effect.catch(
      attempt<void, Error>(() => this.space.release()),
      (error) =>
        Effect.logWarning(`Part of a shared object could not be freed: ${error.message}`).pipe(
          Effect.annotateLogs("component", "effect-ipc/shm"),
        ),
    )
  }
}

export const inScope = <A, E>(acquire: Effect.Effect<Shared<A>, E>): Effect.Effect<Shared<A>, E, Scope.Scope> =>
  Effect.acquireRelease(acquire, (shared) => shared.release)

/** The Space of an object, if that is of this class. Throws InvalidUse. */
export const spaceOf = <S>(shared: Shared<unknown>, type: abstract new (...args: never) => S, resource: string): S => {
  if (shared instanceof SharedObject && shared.space instanceof type) return shared.space
  throw new InvalidUse({ resource, reason: "the object is not in an arena that can be lent here" })
}
