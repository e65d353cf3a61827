import { runInBackgroundWith } from "#core/internal"
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { copyOf, type Descriptors } from "../pipe/bytes.ts"
import { EffectWriter } from "../pipe/EffectWriter.ts"
import { asPipeBroken } from "../pipe/foreignErrors.ts"
import { CLOSE, type FrameKind, Outlet } from "../pipe/Outlet.ts"
import type { Operations } from "./Operations.ts"

/** Calls a user's `send` for one frame at a time. */
export class CustomOutlet extends Outlet {
  readonly #operations: Operations
  readonly #context: Context.Context<never>
  readonly #writer: EffectWriter

  constructor(resource: string, operations: Operations, context: Context.Context<never>) {
    const { maxBlobSize, carriesHandles } = operations
    super(resource, { maxBlobSize, maxDescriptors: carriesHandles ? 1 : 0, backlogLimit: 128 * 1024 })
    this.#operations = operations
    this.#context = context
    this.#writer = new EffectWriter(this, context)
  }

  override startPings(millis: number): void {
    const { autoPing } = this.#operations
    if (autoPing === undefined) return super.startPings(millis)
    Effect.suspend(() => autoPing(millis)).pipe(
      Effect.catchCause((cause) => Effect.sync(() => this.fail(asPipeBroken(cause, this.resource)))),
      runInBackgroundWith(this.#context),
    )
  }

  protected override transmit(
    kind: FrameKind,
    bytes: Uint8Array,
    start: number,
    end: number,
    descriptors: Descriptors | undefined,
  ): number {
    return this.#writer.transmit(() => {
      if (kind === CLOSE) return this.#operations.endSending
      const blob = copyOf(bytes, start, end)
      return Effect.suspend(() => this.#operations.send(blob, descriptors?.[0]))
    })
  }

  protected override awaitRoom(): void {
    this.#writer.cancelIfFailed()
  }
}
