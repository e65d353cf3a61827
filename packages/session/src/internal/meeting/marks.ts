// A mark is a lock that the kernel holds for a process on a directory. It needs no file and no right to write, cannot
// be deleted, and is seen from every namespace that has the directory. Whoever may read that can forge one, though.
import { native } from "#native"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { createHash } from "node:crypto"

export interface Mark {
  readonly place: string
  readonly key: string
}

const offsetOf = ({ key }: Mark): number => createHash("sha256").update(key).digest().readUIntLE(0, 6)

/** Sets the marks that it can, and yields whether another holder has any of them too. */
export const holdMarks = (marks: ReadonlyArray<Mark>): Effect.Effect<boolean, never, Scope.Scope> =>
  Effect.forEach(marks, (mark) =>
    Effect.map(
      Effect.acquireRelease(
        Effect.sync(() => native.openForMarks(mark.place)),
        (fd) => Effect.sync(() => fd < 0 || native.close(fd)),
      ),
      (fd) => native.mark(fd, offsetOf(mark)) === 0 && native.isMarked(fd, offsetOf(mark)) === 1,
    ),
  ).pipe(Effect.map((shared) => shared.includes(true)))

export const isMarked = (mark: Mark): boolean => {
  const fd = native.openForMarks(mark.place)
  if (fd < 0) return false
  const result = native.isMarked(fd, offsetOf(mark))
  native.close(fd)
  return result === 1
}
