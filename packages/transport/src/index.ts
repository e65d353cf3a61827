export * as Channel from "./Channel.ts"
export * as Pipe from "./Pipe.ts"
export * as Ring from "./Ring.ts"
export * as SocketStream from "./SocketStream.ts"
