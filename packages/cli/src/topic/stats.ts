// It reads each publisher's counters, and so takes no messages at all. A publisher that shows none is asked instead.
import { checking, pause, trySystem, within } from "#core/internal"
import { printable, quote } from "#core/text"
import { inquire, type Member, membersIn, placeOf, rowIdOf } from "#topic/internal"
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { formatBytes, formatCount, printEach, table } from "../output.ts"
import { Sample } from "../top/Sample.ts"
import { type PublisherReport, publisherReportOf, type SubscriberReport, unknownPublisher } from "../top/topics.ts"
import { type Running, type Where } from "./watch.ts"

const INQUIRY_TIMEOUT_MILLIS = 1000

interface Reading {
  readonly time: number
  readonly report: PublisherReport
  /** Null if its counters do not show that. */
  readonly state: "running" | "stopped" | "blocked" | null
}

/** Undefined if it has gone. */
const ask = (member: Member): Effect.Effect<Reading | undefined, Error> =>
  Effect.map(
    within(inquire(member), INQUIRY_TIMEOUT_MILLIS, () => Effect.succeed(null)),
    (status) => {
      if (status === undefined) return undefined
      const subscribers = (status?.subscribers ?? []).map((it) => ({
        ...it,
        capacityBytes: null,
        lagBytes: null,
        full: null,
      }))
      const report = { ...unknownPublisher(member.pid), ...status, subscribers }
      return { time: performance.now(), report, state: null }
    },
  )

const read = (sample: Sample, member: Member): Effect.Effect<Reading | undefined, Error> => {
  const row = sample.rowsOf("publisher").find(({ values }) => values.id === rowIdOf(member))
  if (row === undefined) return ask(member)
  return Effect.succeed({ time: sample.time, report: publisherReportOf(sample, row), state: sample.stateOf(row.pid) })
}

type Report = PublisherReport & Pick<Reading, "state">

const reportOf = ({ report, state, time }: Reading, before: Reading | undefined): Report => {
  const rate = (count: "published" | "bytes"): number | null => {
    const [now, earlier] = [report[count], before?.report[count] ?? null]
    return now === null || earlier === null ? null : Math.round(((now - earlier) * 1e4) / (time - before!.time)) / 10
  }
  return { ...report, messagesPerSecond: rate("published"), bytesPerSecond: rate("bytes"), state }
}

const subscriberRow = ({
  capacity,
  capacityBytes,
  full,
  lag,
  lagBytes,
  pid,
  strategy,
}: SubscriberReport): Array<string> => {
  const inBytes = (bytes: number | null): string => (bytes === null ? "" : ` (${formatBytes(bytes)})`)
  return [
    `  subscriber ${pid ?? "-"}`,
    strategy,
    `capacity ${formatCount(capacity)}${inBytes(capacityBytes)}`,
    `lag ${formatCount(lag)}${inBytes(lagBytes)}`,
    full === null ? "" : `${full} full`,
  ]
}

const render = (report: Report): Array<string> => {
  const { bytes, bytesPerSecond, messagesPerSecond, pid, published, state, subscribers } = report
  if (published === null) return [`publisher ${pid}: no answer; it is busy or stopped`]
  const standstill = state === "stopped" || state === "blocked" ? `${state}; ` : ""
  const rates =
    messagesPerSecond === null
      ? ""
      : `${formatCount(messagesPerSecond)} messages/s, ${formatBytes(Math.round(bytesPerSecond!))}/s; `
  return [
    `publisher ${pid}: ${standstill}${rates}${formatCount(published)} messages and ${formatBytes(bytes!)} in all`,
    ...table(subscribers.map(subscriberRow)),
  ]
}

export const stats = Effect.fnUntraced(function* (
  options: Where & { readonly interval: number; readonly count: number | undefined; readonly json: boolean },
): Running {
  const { count, interval, json, name } = options
  const place = yield* checking(() => placeOf(name, options))
  const readAll = Effect.gen(function* () {
    const members = yield* trySystem(place.resource, () => membersIn(place))
    const publishers = members.filter(({ policy }) => policy === undefined)
    const sample = new Sample()
    const readings = yield* Effect.forEach(publishers, (member) => read(sample, member), { concurrency: "unbounded" })
    return new Map(readings.flatMap((reading, index) => (reading ? [[publishers[index]!.id, reading] as const] : [])))
  })
  let before = yield* readAll
  const next = Effect.gen(function* () {
    yield* pause(interval * 1000)
    const now = yield* readAll
    const publishers = Array.from(now, ([id, each]) => reportOf(each, before.get(id)))
    before = now
    if (json) return printable(JSON.stringify({ topic: name, publishers }))
    return publishers.length === 0 ? `nobody publishes ${quote(name)}` : publishers.flatMap(render).join("\n")
  })
  yield* printEach(Stream.take(Stream.fromEffectRepeat(next), count ?? Infinity))
}, Effect.scoped)
