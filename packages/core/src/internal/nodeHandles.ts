// Wraps a duplicate of a descriptor in a `FileHandle` or a `net.Socket`.
import { native } from "#native"
import * as Effect from "effect/Effect"
import { constants } from "node:fs"
import type { FileHandle } from "node:fs/promises"
import type { Socket } from "node:net"
import type { NativeHandle } from "../NativeHandle.ts"
import type { SystemError } from "../SystemError.ts"
import { checked, errno, fromNodeError, systemError } from "./system.ts"

const RESOURCE = "received descriptor"

/**
 * Node makes a FileHandle only from a path. Opening `/proc/self/fd/N` would check our own permissions and reset the
 * file position, so this opens `/dev/null` and replaces its descriptor with `dup3`.
 */
export const openFileHandle = (handle: NativeHandle): Effect.Effect<FileHandle, SystemError> =>
  Effect.tap(
    Effect.tryPromise({
      try: () => process.getBuiltinModule("node:fs/promises").open("/dev/null"),
      catch: (thrown) => fromNodeError(thrown, RESOURCE),
    }),
    (file) =>
      Effect.onError(checked(native.duplicateOnto(handle.fd, file.fd), "dup3", RESOURCE), () =>
        Effect.promise(() => file.close()),
      ),
  )

export const openSocket = (handle: NativeHandle, allowHalfOpen: boolean): Effect.Effect<Socket, SystemError> =>
  Effect.flatMap(
    Effect.suspend(() => checked(native.duplicate(handle.fd), "dup", RESOURCE)),
    (fd) => {
      const mode = native.accessMode(fd)
      const directions = { readable: mode !== constants.O_WRONLY, writable: mode !== constants.O_RDONLY }
      try {
        const { Socket } = process.getBuiltinModule("node:net")
        const socket = new Socket({ fd, allowHalfOpen, ...directions })
        native.disown(fd)
        return Effect.succeed(socket)
      } catch (thrown) {
        native.close(fd)
        return Effect.fail(
          (thrown as NodeJS.ErrnoException).code === "ERR_INVALID_FD_TYPE"
            ? systemError(-errno.ENOTSOCK, "open", RESOURCE, "it is no stream socket or pipe; use toFileHandle")
            : fromNodeError(thrown, RESOURCE),
        )
      }
    },
  )
