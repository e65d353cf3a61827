/**
 * @since 0.1.0
 */
import * as Data from "effect/Data"
import { getSystemErrorMap } from "node:util"
import { describe, type ErrorFields } from "./internal/coded.ts"

const remedies: Readonly<Record<string, string>> = {
  EMFILE: "close some descriptors, or raise the limit with `ulimit -n`",
  EADDRINUSE: "another process holds this name",
  ECONNREFUSED: "check that the other process is listening",
  EACCES: "check the user and the permissions level",
}

/**
 * A system call failed. `errno` is positive, as in C.
 *
 * @category errors
 * @since 0.1.0
 */
export class SystemError extends Data.TaggedError("SystemError")<
  ErrorFields & { readonly errno: number; readonly syscall: string }
> {
  readonly category = "system"

  /** The errno, which is the code that Flow-IPC reports. */
  get code(): number {
    return this.errno
  }

  /** The errno's name, such as `ENOENT`. */
  get errnoName(): string {
    return getSystemErrorMap().get(-this.errno)?.[0] ?? `errno ${this.errno}`
  }

  override get message(): string {
    const meaning = getSystemErrorMap().get(-this.errno)?.[1]
    const summary = `${this.syscall} failed with ${this.errnoName}${meaning === undefined ? "" : `, ${meaning}`}`
    return describe(summary, { resource: this.resource, detail: this.detail ?? remedies[this.errnoName] })
  }
}
