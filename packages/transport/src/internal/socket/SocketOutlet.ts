import { native } from "#native"
import type { SystemError } from "#core"
import { errno, systemError } from "#core/internal"
import type { Descriptors } from "../pipe/bytes.ts"
import { type FrameKind, SENT } from "../pipe/Outlet.ts"
import type { Watcher } from "../pipe/Watcher.ts"
import { brokenBy } from "./failures.ts"
import { FramedOutlet } from "./FramedOutlet.ts"
import { SocketWriter } from "./SocketWriter.ts"

export class SocketOutlet extends FramedOutlet {
  readonly #writer: SocketWriter
  readonly #watcher: Watcher
  #hasHeartbeat = false
  #isMidFrame = false

  constructor(watcher: Watcher, resource: string) {
    super(resource, 1)
    this.#watcher = watcher
    this.#writer = new SocketWriter(watcher, () => this.pump())
    this.sendVersion()
  }

  /** Pings from a native thread, whatever JavaScript is doing. */
  startHeartbeat(): SystemError | undefined {
    this.ping()
    // If its Scope has closed already, nothing would stop the heartbeat.
    if (this.failure !== undefined) return undefined
    const result = native.startHeartbeat(this.#watcher.fd)
    this.#hasHeartbeat = result === 0
    return result === 0 ? undefined : systemError(result, "pthread_create", this.resource)
  }

  override get hasUnread(): boolean {
    return super.hasUnread || (this.failure === undefined && native.unreadBytes(this.#watcher.fd) > 0)
  }

  override end(): void {
    this.#stopHeartbeat()
    super.end()
  }

  override close(): void {
    this.#stopHeartbeat()
    super.close()
  }

  protected override transmit(
    _kind: FrameKind,
    bytes: Uint8Array,
    start: number,
    end: number,
    descriptors: Descriptors | undefined,
  ): number {
    if (this.#hasHeartbeat) native.pauseHeartbeat(this.#watcher.fd, true)
    const sent = this.#writer.send(bytes, start, end, descriptors)
    if (sent > 0) this.#isMidFrame = sent < end - start
    if (this.#hasHeartbeat) native.pauseHeartbeat(this.#watcher.fd, this.#isMidFrame)
    if (sent > 0) return this.#isMidFrame ? sent : SENT
    if (sent !== -errno.EAGAIN) this.fail(brokenBy(sent, "sendmsg", this.resource))
    return 0
  }

  protected override awaitRoom(on: boolean): void {
    this.#writer.awaitRoom(on)
  }

  #stopHeartbeat(): void {
    if (this.#hasHeartbeat) native.stopHeartbeat(this.#watcher.fd)
    this.#hasHeartbeat = false
  }
}
