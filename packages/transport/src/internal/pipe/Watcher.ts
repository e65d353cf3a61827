import { native } from "#native"
import type { SystemError } from "#core"
import { systemError } from "#core/internal"

const READABLE = 1
const WRITABLE = 2

/** Owns a descriptor and reports when it is ready. Level-triggered. */
export class Watcher {
  /** -1 once closed, so that a late call fails instead of reaching whatever took the number. */
  fd: number
  onReadable: () => void = () => {}
  onWritable: () => void = () => {}
  #events = 0

  private constructor(fd: number) {
    this.fd = fd
  }

  /** Takes the descriptor, and closes it on failure. */
  static open(fd: number, resource: string): Watcher | SystemError {
    const watcher = new Watcher(fd)
    const result = native.openWatcher(fd, (events) => watcher.#ready(events))
    if (result === 0) return watcher
    native.close(fd)
    return systemError(result, "epoll_ctl", resource)
  }

  watchReadable(on: boolean): void {
    this.#watch(on ? this.#events | READABLE : this.#events & ~READABLE)
  }

  watchWritable(on: boolean): void {
    this.#watch(on ? this.#events | WRITABLE : this.#events & ~WRITABLE)
  }

  close(): void {
    if (this.fd < 0) return
    native.closeWatcher(this.fd)
    native.close(this.fd)
    this.fd = -1
  }

  #watch(events: number): void {
    if (events === this.#events || this.fd < 0) return
    this.#events = events
    native.watch(this.fd, events)
  }

  #ready(events: number): void {
    // libuv drops the watch on an error. Renew it: the next read or write learns the cause, and ends it.
    if (events < 0) native.watch(this.fd, this.#events)
    if ((events & this.#events & READABLE) !== 0) this.onReadable()
    if ((events & this.#events & WRITABLE) !== 0 && this.fd >= 0) this.onWritable()
  }
}
