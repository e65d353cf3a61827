import { StructuredError } from "#core"
import type { Region } from "#core/internal"
import { type Decoder } from "../../message/MessageReceiver.ts"
import { closeDescriptors, type Descriptors } from "../../pipe/bytes.ts"
import type { Inlet } from "../../pipe/Inlet.ts"
import { type Slab } from "../../pipe/Slab.ts"
import type { Arrival, BackingOptions } from "./Backing.ts"
import { type Lead, negotiationBlob, negotiationProblem, readMetadata } from "./metadata.ts"

/** A copy of the inlet's frame as a segment. Throws a `ChannelEnd`. */
const segmentAt = ({ bytes, start, length, resource, slab }: Inlet): Region => {
  if (length === 0) throw new StructuredError.StructChannelInternalProtocolMismatchGotNoBlob({ resource })
  if (length % 8 !== 0) throw new StructuredError.DeserializeFailedSegmentMisaligned({ resource })
  return slab.region(bytes, start, length)
}

export const pastLimit = (
  resource: string,
  option: string,
  limit: number,
): StructuredError.InternalErrorDeserializeTargetAllocFailed =>
  new StructuredError.InternalErrorDeserializeTargetAllocFailed({
    resource,
    detail: `it is past ${option}, which is ${limit}; raise that option`,
  })

/** Flow-IPC's framing: a lead blob of metadata, then one blob for each segment. */
export class BlobDecoder implements Decoder<Arrival> {
  protected readonly options: BackingOptions
  #lead: Lead | undefined = undefined
  #descriptors: Descriptors | undefined = undefined
  #blobs: Array<Region> = []
  #bytes = 0

  constructor(options: BackingOptions) {
    this.options = options
  }

  greet(inlet: Inlet): void {
    const problem = negotiationProblem(segmentAt(inlet), inlet.resource)
    if (problem !== undefined) throw problem
    this.options.onIntroduction(inlet.bytes.subarray(inlet.start + negotiationBlob.length, inlet.start + inlet.length))
    closeDescriptors(inlet.descriptors)
  }

  protected readLead(blob: Region): Lead {
    return readMetadata([blob], this.options.resource)
  }

  /** From the blobs that followed the lead. */
  protected readBody(blobs: Array<Region>, _slab: Slab): Pick<Arrival, "segments" | "memory"> {
    return { segments: blobs, memory: undefined }
  }

  take(inlet: Inlet): Arrival | undefined {
    const { resource, maxMessageBytes, maxSegments } = this.options
    const blob = segmentAt(inlet)
    if (this.#lead === undefined) {
      this.#lead = this.readLead(blob)
      if (this.#lead.segmentCount > maxSegments) throw pastLimit(resource, "maxSegments", maxSegments)
      this.#descriptors = inlet.descriptors
    } else {
      if (inlet.descriptors !== undefined) {
        throw new StructuredError.StructChannelInternalProtocolMismatchGotHndl({ resource })
      }
      if ((this.#bytes += blob.length) > maxMessageBytes) throw pastLimit(resource, "maxMessageBytes", maxMessageBytes)
      this.#blobs.push(blob)
    }
    inlet.advance()
    const { id, originating, token, notice, segmentCount } = this.#lead
    if (this.#blobs.length < segmentCount) return undefined
    const { segments, memory } = this.readBody(this.#blobs, inlet.slab)
    const arrival = { id, originating, token, notice, segments, memory, descriptors: this.#descriptors }
    this.#descriptors = undefined
    this.discard()
    return arrival
  }

  discard(): void {
    closeDescriptors(this.#descriptors)
    this.#lead = this.#descriptors = undefined
    this.#blobs = []
    this.#bytes = 0
  }
}
