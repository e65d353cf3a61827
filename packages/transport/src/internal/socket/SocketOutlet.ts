import { native } from "#native"
import { ProtocolNegotiator, type SystemError } from "#core"
import { errno, systemError } from "#core/internal"
import { copyBytes, type Descriptors } from "../pipe/bytes.ts"
import { BLOB, type FrameKind, Outlet, PING, SENT } from "../pipe/Outlet.ts"
import type { Watcher } from "../pipe/Watcher.ts"
import { brokenBy } from "./failures.ts"
import { HEADER_BYTES, MAX_BLOB_SIZE, PING_HEADER } from "./FrameDecoder.ts"
import { SocketWriter } from "./SocketWriter.ts"

// Frames are joined here until `flush`, so that a message of several costs one system call.
const batch = new Uint8Array(128 * 1024)
let batchEnd = 0
let batchOwner: SocketOutlet | undefined

export class SocketOutlet extends Outlet {
  readonly #writer: SocketWriter
  readonly #watcher: Watcher
  #hasHeartbeat = false
  #isMidFrame = false

  constructor(watcher: Watcher, resource: string) {
    super(resource, { maxBlobSize: MAX_BLOB_SIZE, maxDescriptors: 1, backlogLimit: 128 * 1024 })
    this.#watcher = watcher
    this.#writer = new SocketWriter(watcher, () => this.pump())
    this.submit(BLOB, Uint8Array.of(ProtocolNegotiator.current.max, 0), 0, HEADER_BYTES, undefined)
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

  override flush(): void {
    if (batchOwner === this) this.#submitBatch(undefined)
  }

  override end(): void {
    this.#stopHeartbeat()
    super.end()
  }

  override close(): void {
    this.#stopHeartbeat()
    super.close()
  }

  protected override frame(
    kind: FrameKind,
    bytes: Uint8Array,
    start: number,
    end: number,
    descriptors: Descriptors | undefined,
  ): void {
    const length = end - start
    // Flow-IPC looks for a descriptor on a header's first byte, so its frame goes in a write of its own.
    if (batchOwner !== this || descriptors !== undefined || batchEnd + HEADER_BYTES + length > batch.length) {
      batchOwner?.flush()
    }
    const header = kind === PING ? PING_HEADER : length
    batch[batchEnd] = header
    batch[batchEnd + 1] = header >> 8
    copyBytes(batch, batchEnd + HEADER_BYTES, bytes, start, end)
    batchEnd += HEADER_BYTES + length
    // oxlint-disable-next-line typescript/no-this-alias
    batchOwner = this
    if (descriptors !== undefined) this.#submitBatch(descriptors)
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

  #submitBatch(descriptors: Descriptors | undefined): void {
    const end = batchEnd
    batchEnd = 0
    batchOwner = undefined
    this.submit(BLOB, batch, 0, end, descriptors)
  }

  #stopHeartbeat(): void {
    if (this.#hasHeartbeat) native.stopHeartbeat(this.#watcher.fd)
    this.#hasHeartbeat = false
  }
}
