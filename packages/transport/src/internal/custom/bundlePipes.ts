import type { TransportError } from "#core"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import type { Channel, Pipes } from "../../Channel.ts"
import type { BlobPipe, BlobReceiver, BlobSender, Connection } from "../../Pipe.ts"
import { makeChannel } from "../pipe/channel.ts"
import { nicknamed } from "../pipe/nickname.ts"
import { invalid } from "../pipe/options.ts"
import { makeBlobPipe } from "../pipe/Port.ts"
import { builtInPorts, renamePorts } from "../pipe/portsOf.ts"
import { inletsOf } from "../pipe/receiver.ts"
import { outletsOf } from "../pipe/sender.ts"
import { bundle, joinEnds } from "./bundle.ts"
import { carriesHandles, problemWithPipe, problemWithShape } from "./shapes.ts"

interface Ends {
  readonly sender: BlobSender
  readonly receiver: BlobReceiver
}

const areEnds = (blobs: Pipes["blobs"]): blobs is Ends =>
  Predicate.hasProperty(blobs, "sender") && !Predicate.hasProperty(blobs, "send")

const pipeOf = ({ sender, receiver }: Ends): BlobPipe => {
  const inlet = inletsOf(receiver)?.[0]
  const outlet = outletsOf(sender)?.[0]
  return inlet && outlet ? makeBlobPipe({ inlet, outlet }) : joinEnds(sender, receiver)
}

const problemWith = ({ blobs, handles }: Pipes): string | undefined => {
  if (handles !== undefined) {
    const problem = problemWithPipe(handles) ?? (carriesHandles(handles) ? undefined : "it carries no descriptors")
    if (problem !== undefined) return `handles: ${problem}`
  }
  if (blobs === undefined) return handles === undefined ? "give it blobs, handles or both" : undefined
  const problem = areEnds(blobs)
    ? (problemWithShape(blobs.sender, ["send", "endSending"]) ?? problemWithShape(blobs.receiver, ["receive"]))
    : problemWithPipe(blobs)
  return problem && `blobs: ${problem}`
}

const isConnection = (pipe: unknown): pipe is Connection => Predicate.hasProperty(pipe, "peerCredentials")

export const bundlePipes = (pipes: Pipes): Effect.Effect<Channel, TransportError.InvalidArgument> =>
  Effect.suspend(() => {
    const { handles, nickname } = pipes
    const resource = nicknamed("channel", nickname)
    const problem = problemWith(pipes)
    if (problem !== undefined) return invalid(resource, problem)
    const blobs = areEnds(pipes.blobs) ? pipeOf(pipes.blobs) : (pipes.blobs ?? handles!)
    const peerCredentials = [handles, blobs].find(isConnection)?.peerCredentials ?? Effect.succeed(undefined)

    const first = builtInPorts(blobs)?.blobs
    const second = handles && builtInPorts(handles)?.blobs
    if (second?.outlet.maxDescriptors === 0) return invalid(resource, "handles: its first pipe carries no descriptors")
    for (const port of [first, second]) if (port) renamePorts({ blobs: port, handles: undefined }, nickname)
    if (first !== undefined && (handles === undefined || second !== undefined)) {
      return Effect.succeed(makeChannel(first, second, peerCredentials))
    }
    const members = bundle({ blobs, handles }, resource)
    return Effect.succeed({ ...members, carriesHandles: handles !== undefined, peerCredentials })
  })
