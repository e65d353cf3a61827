// The file in which one member says what it holds and wants. docs/wire-format.md has the layout.
import * as fs from "node:fs"

export interface State {
  /** How many the member believes that the semaphore has. */
  permits: number
  held: number
  /** Permits that it will hold, unless its next read of the others shows a conflict. */
  claimed: number
  /** Permits that its first waiting fiber asks for. */
  wanted: number
  /** Its place in line. The lowest goes first. */
  ticket: number
  /** How long it may leave its turn unused before others go ahead. */
  turnTimeoutMillis: number
  pid: number
}

/** The bytes that other members set, and the owner clears. */
export const Flag = { newcomer: 0, skipped: 1 } as const
export type Flag = (typeof Flag)[keyof typeof Flag]

const STATE_OFFSET = 8
const CHECKSUM_WORD = 10
const FILE_BYTES = 44
const FORMAT_VERSION = 1
/** A read that overlaps a write may return some of each. */
const READ_ATTEMPTS = 4

const bytes = new Uint8Array(48)
const words = new Uint32Array(bytes.buffer)
const doubles = new Float64Array(bytes.buffer)

const checksum = (): number => {
  let sum = FORMAT_VERSION
  for (let word = STATE_OFFSET / 4; word < CHECKSUM_WORD; word++) {
    sum = Math.imul(sum ^ words[word]!, 0x9e37_79b1)
    sum ^= sum >>> 15
  }
  return sum >>> 0
}

const { O_CREAT, O_EXCL, O_NOFOLLOW, O_NONBLOCK, O_RDWR } = fs.constants

/** Each method throws what `node:fs` throws. */
export class StateFile {
  readonly #fd: number
  readonly #flags = new Uint8Array(2)

  constructor(path: string, flags = O_RDWR) {
    this.#fd = fs.openSync(path, flags | O_NOFOLLOW | O_NONBLOCK, 0o600)
  }

  /** Its `newcomer` flag is set, since its owner has yet to look for the others. */
  static create(path: string, mode: number, state: State): StateFile {
    const file = new StateFile(path, O_RDWR | O_CREAT | O_EXCL)
    try {
      fs.chmodSync(path, mode)
      file.setFlag(Flag.newcomer, true)
      file.write(state)
      return file
    } catch (thrown) {
      file.close()
      throw thrown
    }
  }

  /** Undefined if the file is damaged, or has been replaced. It reads the flags too. */
  read(): State | undefined {
    let isWhole = false
    for (let attempt = 0; attempt < READ_ATTEMPTS && !isWhole; attempt++) {
      isWhole = fs.readSync(this.#fd, bytes, 0, FILE_BYTES, 0) === FILE_BYTES && words[CHECKSUM_WORD] === checksum()
    }
    if (!isWhole) return undefined
    this.#flags[Flag.newcomer] = bytes[Flag.newcomer]!
    this.#flags[Flag.skipped] = bytes[Flag.skipped]!
    return {
      ticket: doubles[1]!,
      permits: words[4]!,
      held: words[5]!,
      claimed: words[6]!,
      wanted: words[7]!,
      turnTimeoutMillis: words[8]!,
      pid: words[9]!,
    }
  }

  write(state: State): void {
    doubles[1] = state.ticket
    words[4] = state.permits
    words[5] = state.held
    words[6] = state.claimed
    words[7] = state.wanted
    words[8] = state.turnTimeoutMillis
    words[9] = state.pid
    words[CHECKSUM_WORD] = checksum()
    fs.writeSync(this.#fd, bytes, STATE_OFFSET, FILE_BYTES - STATE_OFFSET, STATE_OFFSET)
  }

  /** As of the last `read`. */
  hasFlag(flag: Flag): boolean {
    return this.#flags[flag] !== 0
  }

  setFlag(flag: Flag, isSet: boolean): void {
    this.#flags[flag] = Number(isSet)
    fs.writeSync(this.#fd, this.#flags, flag, 1, flag)
  }

  /** Makes every later `read` fail, so that those who have this file open look for its successor. */
  invalidate(): void {
    fs.ftruncateSync(this.#fd)
  }

  close(): void {
    fs.closeSync(this.#fd)
  }
}
