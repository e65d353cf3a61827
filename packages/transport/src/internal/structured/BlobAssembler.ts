import { StructuredError } from "#core"
import type { Region } from "#core/internal"
import { closeDescriptors, type Descriptors } from "../pipe/bytes.ts"
import type { Inlet } from "../pipe/Inlet.ts"
import type { Arrival, Assembler, BackingOptions } from "./Backing.ts"
import { copyIn } from "./copyIn.ts"
import { type Lead, readMetadata } from "./metadata.ts"

/** A copy of the inlet's frame as a segment. Throws a `ChannelEnd`. */
export const segmentAt = ({ bytes, start, length, resource }: Inlet): Region => {
  if (length === 0) throw new StructuredError.StructChannelInternalProtocolMismatchGotNoBlob({ resource })
  if (length % 8 !== 0) throw new StructuredError.DeserializeFailedSegmentMisaligned({ resource })
  return copyIn(bytes, start, length)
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
export class BlobAssembler implements Assembler {
  protected readonly options: BackingOptions
  #lead: Lead | undefined = undefined
  #descriptors: Descriptors | undefined = undefined
  #blobs: Array<Region> = []
  #bytes = 0

  constructor(options: BackingOptions) {
    this.options = options
  }

  protected readLead(blob: Region): Lead {
    return readMetadata([blob], this.options.resource)
  }

  /** From the blobs that followed the lead. */
  protected readBody(blobs: Array<Region>): Pick<Arrival, "segments" | "loans"> {
    return { segments: blobs, loans: undefined }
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
    const { segments, loans } = this.readBody(this.#blobs)
    const arrival = { id, originating, token, notice, segments, loans, descriptors: this.#descriptors }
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
