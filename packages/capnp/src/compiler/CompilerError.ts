import { printable } from "#core/internal"
import * as Data from "effect/Data"

/** A schema could not be compiled, or its output could not be written. `detail` may have several lines. */
export class CompilerError extends Data.TaggedError("CompilerError")<{ readonly detail: string }> {
  override get message(): string {
    return this.detail.split("\n").map(printable).join("\n")
  }
}
