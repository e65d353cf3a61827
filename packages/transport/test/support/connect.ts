import { Effect, Scope } from "effect"
import { type Pipe, Ring, SocketStream } from "../../src/index.ts"
import { uniqueName } from "../../../../test/support/resources.ts"
import type { Connect } from "./conformance.ts"

export const transports = { SocketStream, Ring }

export const connectOver =
  (transport: typeof SocketStream): Connect<Pipe.Connection> =>
  ([first, second], options) =>
    Effect.gen(function* () {
      const acceptor = yield* transport.listen(uniqueName(), options)
      const a = yield* Scope.provide(transport.connect(acceptor.name, options), first)
      return [a, yield* Scope.provide(acceptor.accept, second)] as const
    })
