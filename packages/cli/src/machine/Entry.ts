import { formatBytes, type Paint, table } from "../output.ts"

/** Whether an object's owner still runs. Only what is `dead` is ever removed. */
export type State = "alive" | "dead" | "unknown"

/** A server, an end of a topic, or a named object. What is not known is null, so that the JSON always has the same fields. */
export interface Entry {
  readonly kind: "server" | "publisher" | "subscriber" | "pool" | "posix-queue" | "bipc-queue" | "lock"
  /** For a server, the path of its PID file; else that of its socket file; else the name of its abstract socket. */
  readonly name: string
  /** Or the topic. */
  readonly app: string | null
  /** The owner's, in its own PID namespace. */
  readonly pid: number | null
  readonly uid: number | null
  /** The size of a pool, or the room in a queue. */
  readonly bytes: number | null
  readonly state: State
}

export interface Filter {
  /** Server apps and topics. With none, everything. */
  readonly apps: ReadonlyArray<string>
  /** With none, the default ones of effect-ipc and of C++. */
  readonly runDirectories: ReadonlyArray<string>
}

export const renderEntries = (entries: ReadonlyArray<Entry>, paint: Paint): Array<string> => {
  const [heading, ...lines] = table(
    [
      ["KIND", "APP", "PID", "UID", "SIZE", "OWNER", "NAME"],
      ...entries.map(({ app, bytes, kind, name, pid, state, uid }) =>
        [kind, app, pid, uid, bytes === null ? null : formatBytes(bytes), state, name].map((cell) => `${cell ?? "-"}`),
      ),
    ],
    [2, 3, 4],
  )
  return [
    paint("bold", heading!),
    ...lines.map((line, index) => (entries[index]!.state === "dead" ? paint("yellow", line) : line)),
  ]
}
