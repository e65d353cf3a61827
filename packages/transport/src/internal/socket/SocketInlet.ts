import { native } from "#native"
import { ProtocolNegotiator, TransportError } from "#core"
import { errno } from "#core/internal"
import * as Result from "effect/Result"
import { closeDescriptors } from "../pipe/bytes.ts"
import { Inlet } from "../pipe/Inlet.ts"
import type { Outlet } from "../pipe/Outlet.ts"
import { peerGone } from "../pipe/Port.ts"
import type { Watcher } from "../pipe/Watcher.ts"
import { brokenBy, descriptorsCutOff } from "./failures.ts"
import { FrameDecoder, HEADER_BYTES, MAX_BLOB_SIZE } from "./FrameDecoder.ts"

/** Reads ahead by up to one buffer, so that pings count and a death is noticed while nobody receives. */
export class SocketInlet extends Inlet {
  readonly #decoder = new FrameDecoder()
  readonly #watcher: Watcher
  readonly #outlet: Outlet
  #pinned = false
  #exhausted = false

  constructor(watcher: Watcher, outlet: Outlet, spinMillis: number) {
    super(outlet.resource, MAX_BLOB_SIZE, spinMillis)
    this.#watcher = watcher
    this.#outlet = outlet
    watcher.onReadable = () => {
      // A full buffer is watched again once a receiver has emptied it, and sleeps.
      if (!this.fill() && !this.#decoder.makeRoom(this.#pinned)) watcher.watchReadable(false)
      this.peek()
      this.notify()
    }
    watcher.watchReadable(true)
  }

  override sleep(): boolean {
    if (this.peek() || this.failure !== undefined) return true
    this.#watcher.watchReadable(!this.#exhausted)
    return false
  }

  protected override fill(): boolean {
    const decoder = this.#decoder
    if (this.#exhausted || !decoder.makeRoom(this.#pinned)) return false
    const result = native.receive(this.#watcher.fd, decoder.bytes, decoder.end, decoder.bytes.length)
    if (typeof result !== "number") decoder.commit(result[0], result.slice(1))
    else if (result > 0) decoder.commit(result)
    else if (result === -errno.EAGAIN) return false
    else return this.#break(result)
    this.idleTimer?.noteSign()
    return true
  }

  protected override next(): boolean {
    const decoder = this.#decoder
    for (;;) {
      switch (decoder.next()) {
        case "more":
          return false
        case "blob":
          return this.#acceptBlob()
        case "close":
          return this.failGracefully()
        case "strayDescriptor":
          return this.fail(new TransportError.LowLvlUnexpectedStreamPayloadBeyondHndl({ resource: this.resource }))
        case "version": {
          const agreed = ProtocolNegotiator.negotiate(
            ProtocolNegotiator.current,
            (decoder.header << 16) >> 16,
            this.resource,
          )
          if (Result.isFailure(agreed)) return this.fail(agreed.failure)
          break
        }
        case "ping":
          break
      }
      decoder.skip()
    }
  }

  protected override skip(): void {
    this.#pinned = false
    this.#decoder.skip()
  }

  protected override stop(): void {
    this.#exhausted = true
    this.#watcher.watchReadable(false)
    closeDescriptors(this.#decoder.clear())
  }

  #acceptBlob(): boolean {
    const { bytes, start, header, descriptors } = this.#decoder
    this.descriptors = descriptors
    if (descriptors?.includes(-1)) return this.fail(descriptorsCutOff(this.resource))
    if (descriptors !== undefined && descriptors.length > 1) {
      const detail = "a frame has several descriptors"
      return this.fail(new TransportError.LowLvlUnexpectedStreamPayloadBeyondHndl({ resource: this.resource, detail }))
    }
    this.bytes = bytes
    this.start = start + HEADER_BYTES
    this.length = header
    return (this.#pinned = true)
  }

  #break(result: number): false {
    const { resource } = this
    this.#exhausted = true
    this.#watcher.watchReadable(false)
    const sendsSawItFirst = this.#outlet.failure?._tag === "ConnectionLost"
    peerGone(
      { inlet: this, outlet: this.#outlet },
      sendsSawItFirst
        ? new TransportError.LowLvlTransportHosedCannotReceive({ resource })
        : brokenBy(result, "recvmsg", resource),
    )
    return false
  }
}
