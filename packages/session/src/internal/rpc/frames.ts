// The frames of an RPC channel. A frame that starts with none of these bytes is a whole message.

/** The first frame in each direction: "eRPC" and the version. */
export const HELLO = Uint8Array.of(0x65, 0x52, 0x50, 0x43, 1)

/** A part in shared memory. */
export const LENT_PART = 0xf0
/** A part whose bytes are the frames that follow. */
export const COPIED_PART = 0xf1

/** A part's frame: its kind, whether it is the message itself, two unused bytes, and three 32-bit numbers. */
export const PART_BYTES = 16
export const IS_MESSAGE_AT = 1
export const LENGTH_AT = 4
export const POOL_AT = 8
export const OFFSET_AT = 12

/** Each part counts this much besides its bytes, which bounds how many there are. */
export const PART_COST = 1024
