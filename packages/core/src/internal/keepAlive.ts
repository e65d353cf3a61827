import { native } from "#native"

// Watchers and timers never keep the process alive. Only a fiber that waits on one does, or a listening server.
let holds = 0

export const hold = (): void => {
  if (holds++ === 0) native.keepAlive(true)
}

export const letGo = (): void => {
  if (--holds === 0) native.keepAlive(false)
}
