// The lending protocol of the fast path, over a ring of its own so that no full channel can hold up a return.
import { native } from "#native"
import { TransportError } from "#core"
import { clearTimeout, queueMicrotask, setTimeout } from "#core/internal"
import { type ArenaTerms, Lending, type LendingOptions, type Link, type PoolDescription } from "#shm/internal"
import type { Pipe } from "#transport"
import { closeDescriptors, type Descriptors, type Port } from "#transport/internal"

const ANNOUNCE = 1
const ANSWER = 2
const REMOVE = 3
const RETURN = 4
const SHARED_ARENA = 5
const SESSION_ARENA = 6
const RECORD_BYTES = 16

/** An owner takes returns whenever it allocates, so its doorbell can wait this long and be rung once for many. */
const RETURN_DELAY_MILLIS = 1
const MAX_RECORDS_PER_LOOK = 16_384
const MAX_BACKLOG_BYTES = 64 * 2 ** 20

const record = new Uint8Array(RECORD_BYTES)
const fields = new DataView(record.buffer)

export class RingLink implements Link {
  readonly lending: Lending
  readonly #port: Port
  readonly #onBroken: (error: Pipe.PipeEnd) => void
  readonly #hasTerms: boolean
  /** Those of the pool that the peer announces next. */
  #terms: ArenaTerms | undefined = undefined
  #bellTimer: NodeJS.Timeout | undefined = undefined

  constructor(port: Port, version: number, options: LendingOptions, onBroken: (error: Pipe.PipeEnd) => void) {
    this.lending = new Lending(this, options)
    this.#port = port
    this.#hasTerms = version >= 2
    this.#onBroken = onBroken
    port.inlet.consumer = () => this.#listen()
    this.#listen()
  }

  announcePool(_arenaId: number, { id, fd, size }: PoolDescription, { endsWithSession, limit }: ArenaTerms): void {
    const copy = native.duplicate(fd)
    if (copy < 0) return queueMicrotask(() => this.lending.poolAccepted(id, false))
    if (this.#hasTerms) this.#send(endsWithSession ? SESSION_ARENA : SHARED_ARENA, id, limit)
    this.#send(ANNOUNCE, id, size, [copy])
  }

  removePool(_arenaId: number, poolId: number): void {
    this.#send(REMOVE, poolId, 0)
  }

  returnLoan(_arenaId: number, poolId: number, offset: number): void {
    this.#send(RETURN, poolId, offset)
  }

  drain(): void {
    const { inlet } = this.#port
    for (let left = MAX_RECORDS_PER_LOOK; left > 0 && inlet.peek(); left--) {
      const { bytes, start, length, descriptors } = inlet
      for (let index = 0; index < RECORD_BYTES; index++) record[index] = bytes[start + index]!
      inlet.advance()
      const type = length === RECORD_BYTES ? fields.getUint32(0, true) : 0
      const value = fields.getUint32(8, true) + fields.getUint32(12, true) * 2 ** 32
      const problem = this.#handle(type, fields.getUint32(4, true), value, descriptors)
      if (problem !== undefined) this.#break(problem)
    }
  }

  close(): void {
    this.#port.inlet.poll()
    this.#listen()
    this.#port.inlet.consumer = () => {}
    this.lending.close()
    clearTimeout(this.#bellTimer)
  }

  #listen(): void {
    const { inlet } = this.#port
    this.drain()
    const { failure } = inlet
    if (failure === undefined) return inlet.spin.sleep()
    inlet.consumer = () => {}
    // The peer closes this ring only once it has released everything, or by dying. The session may have ended long
    // before, with its memory still in use.
    if (failure._tag === "ReceivesFinishedCannotReceive" || failure._tag === "ConnectionLost") this.lending.peerGone()
    else this.#onBroken(failure)
  }

  #break(detail: string): void {
    const { inlet, outlet } = this.#port
    const violation = new TransportError.ProtocolViolation({ resource: inlet.resource, detail })
    inlet.fail(violation)
    outlet.fail(violation)
  }

  /** Returns what is wrong with the record, if anything. */
  #handle(type: number, poolId: number, value: number, descriptors: Descriptors | undefined): string | undefined {
    const { lending } = this
    if (type === ANNOUNCE && descriptors?.length === 1) {
      const refused = lending.borrowing.addPool(
        { arenaId: 0, id: poolId, size: value, terms: this.#terms },
        descriptors[0]!,
      )
      this.#terms = undefined
      this.#send(ANSWER, poolId, refused === undefined ? 1 : 0)
      return undefined
    }
    closeDescriptors(descriptors)
    if (type === RETURN) return lending.loanReturned(poolId, value)?.message
    if (type === ANSWER) lending.poolAccepted(poolId, value === 1)
    else if (type === REMOVE) lending.borrowing.removePool(poolId)
    else if (this.#hasTerms && (type === SHARED_ARENA || type === SESSION_ARENA))
      this.#terms = { limit: value, endsWithSession: type === SESSION_ARENA }
    else return "a bad lending record"
    return undefined
  }

  #send(type: number, poolId: number, value: number, descriptors?: Descriptors): void {
    const { outlet } = this.#port
    fields.setUint32(0, type, true)
    fields.setUint32(4, poolId, true)
    fields.setUint32(8, value, true)
    fields.setUint32(12, value / 2 ** 32, true)
    outlet.write(record, 0, RECORD_BYTES, descriptors)
    if (outlet.backlogBytes > MAX_BACKLOG_BYTES) return this.#break("it does not read what we return")
    if (type !== RETURN) return outlet.flush()
    this.#bellTimer ??= setTimeout(() => {
      this.#bellTimer = undefined
      outlet.flush()
    }, RETURN_DELAY_MILLIS).unref()
  }
}
