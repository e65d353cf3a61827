import { native } from "#native"
import * as Effect from "effect/Effect"
import type { Input, NativeHandle } from "../NativeHandle.ts"

export const HandleTypeId = "~effect-ipc/NativeHandle"

/** The descriptors that one resource has handed to the user, which close with it at the latest. */
export type HandleOwner = Set<Slot>

interface Slot {
  fd: number
  readonly owner: HandleOwner | undefined
}

const take = (slot: Slot): number => {
  const fd = slot.fd
  slot.fd = -1
  slot.owner?.delete(slot)
  return fd
}

const closeSlot = (slot: Slot): void => {
  if (slot.fd >= 0) native.close(take(slot))
}

export const closeHandles = (owner: HandleOwner): void => owner.forEach(closeSlot)

export class OwnedHandle implements NativeHandle {
  readonly [HandleTypeId] = HandleTypeId
  readonly #slot: Slot

  // No finalizer closes a forgotten handle: its number may still be in use, through `fd`.
  constructor(fd: number, owner?: HandleOwner) {
    this.#slot = { fd, owner }
    owner?.add(this.#slot)
  }

  get fd(): number {
    return this.#slot.fd
  }

  get close(): Effect.Effect<void> {
    return Effect.sync(() => this.closeUnsafe())
  }

  get disown(): Effect.Effect<number> {
    return Effect.sync(() => {
      native.disown(this.fd)
      return this.takeUnsafe()
    })
  }

  closeUnsafe(): void {
    closeSlot(this.#slot)
  }

  /** Moves the descriptor to another owner inside the library. */
  takeUnsafe(): number {
    return take(this.#slot)
  }
}

/** -1 for anything that is not a descriptor's number, so that it is never rounded into one. */
export const descriptorOf = (input: Input): number => {
  const fd = typeof input === "number" ? input : input?.fd
  return fd === (fd | 0) && fd >= 0 ? fd : -1
}
