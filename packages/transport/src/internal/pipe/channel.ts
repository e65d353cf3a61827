import type { Channel } from "../../Channel.ts"
import { makePipe, type Port } from "./Port.ts"

export const makeChannel = (
  blobs: Port,
  handles: Port | undefined,
  peerCredentials: Channel["peerCredentials"],
): Channel => ({ ...makePipe(blobs, handles), carriesHandles: handles !== undefined, peerCredentials })
