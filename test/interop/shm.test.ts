import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { SessionError } from "#core"
import { Arena } from "#shm"
import { readdirSync, rmSync, statSync } from "node:fs"
import { userNode } from "../support/child.ts"
import { temporaryFolder, uniqueName } from "../support/resources.ts"
import { cppPeers, describePairing, pairings, type Side, startPeer } from "./peers.ts"

const variants = [
  ["classic", "socket"],
  ["classic", "posix-mq"],
  ["jemalloc", "socket"],
  ["jemalloc", "bipc-mq"],
] as const

type Event = Record<string, unknown>

/** Worked out here, apart from both peers. */
const fnv1a = (bytes: number, seed: number) => {
  let hash = 2166136261
  for (let index = 0; index < bytes; index++) hash = Math.imul(hash ^ ((seed + index) % 251), 16777619)
  return hash >>> 0
}

const namesOf = (app: string) => readdirSync("/dev/shm").filter((name) => name.startsWith(`_libipc_shm_${app}_`))

const startSide = Effect.fnUntraced(function* (
  side: Side,
  args: ReadonlyArray<string>,
  [backing, transport]: (typeof variants)[number],
) {
  const ours = side === "C++" ? [] : [`backing=${backing}`, `transport=${transport}`]
  const peer = yield* startPeer(
    side,
    "session",
    [...args, ...ours],
    `session_peer_${backing}_${transport.replace("-", "_")}`,
  )
  const until = Effect.fnUntraced(function* (name: string) {
    const events: Array<Event> = [yield* peer.next]
    while (events.at(-1)!.event !== name) events.push(yield* peer.next)
    return events
  })
  return { ...peer, until, run: (command: string) => Effect.andThen(peer.write(command), until("done")) }
})

for (const variant of variants) {
  const [backing, transport] = variant
  for (const [serverSide, clientSide] of pairings) {
    const hasCpp = serverSide !== clientSide
    // Between two Node processes, channels are rings whatever the transport.
    if (!hasCpp && transport !== "socket") continue
    const drivers = hasCpp && transport === "socket" ? (["server", "client"] as const) : (["client"] as const)

    /** The `driver` takes commands from us, and the other side answers until the session ends. */
    const open = Effect.fnUntraced(function* (driver: "server" | "client") {
      const app = uniqueName("srv")
      const executable = (side: Side) =>
        side === "C++" ? `${cppPeers}/session_peer_${backing}_${transport.replace("-", "_")}` : userNode
      const common = [`serverApp=${app}`, `runDir=${yield* temporaryFolder}`]
      const argsOf = (role: string, other: Side) => [
        role,
        ...common,
        `otherExec=${executable(other)}`,
        `script=${role === driver ? "-" : "wait"}`,
      ]
      yield* Effect.addFinalizer(() =>
        Effect.sync(() => {
          for (const name of readdirSync("/dev/shm")) if (name.includes(`_${app}_`)) rmSync(`/dev/shm/${name}`)
        }),
      )
      const server = yield* startSide(serverSide, argsOf("server", clientSide), variant)
      yield* server.until("listening")
      const client = yield* startSide(clientSide, argsOf("client", serverSide), variant)
      yield* Effect.andThen(server.until("session"), client.until("session"))
      const [active, passive] = driver === "server" ? [server, client] : [client, server]
      return { app, active, passive }
    })

    describePairing(
      [serverSide, clientSide],
      `${backing} over ${transport}: ${serverSide} server, ${clientSide} client`,
      () => {
        it.live.each(drivers)("passes messages and objects from the %s, and gets all memory back", (driver) =>
          Effect.gen(function* () {
            const { active, app, passive } = yield* open(driver)
            const pools = yield* Effect.forEach(backing === "classic" ? namesOf(app) : [], (name) =>
              Arena.openClassic(name, { readOnly: true }),
            )
            expect(pools.length).toBe(backing === "classic" ? 2 : 0)

            for (const [bytes, part] of [
              [0, 0],
              [300, 0],
              [70_000, 4000],
              [3_000_000, 0],
              [2_000_000, 1000],
            ] as const) {
              const payload = { number: "7", text: "hello", bytes, fnv1a: fnv1a(bytes, 3), fd: "attached" }
              const events = yield* active.run(
                `echo number=7 text=hello bytes=${bytes} part=${part} seed=3 fd=attached`,
              )
              expect(events).toMatchObject([{ event: "response", ...payload }, { event: "done" }])
              expect(yield* passive.next).toMatchObject({ event: "request", ...payload })
            }

            for (const scope of backing === "classic" ? ["session", "app"] : ["session"]) {
              const [lent] = yield* active.run(`lend number=-9 text=sample scope=${scope}`)
              const { event: _, ...sample } = lent!
              expect(lent).toMatchObject({
                event: "lent",
                number: "-9",
                text: "sample",
                borrows: backing === "classic" ? 1 : 0,
              })
              expect(lent!.handle).toMatch(
                backing === "classic" ? `0${scope === "app" ? 2 : 1}00000000000000` : /^\w{24}$/,
              )
              expect(yield* passive.next).toEqual({ event: "borrowed", ...sample })
            }
            yield* active.run("release")

            // 110 MB in all, which fits only if each reply's memory is returned and used again.
            yield* active.run("bench bytes=1000000 part=0 count=100")
            const committed = namesOf(app).reduce((sum, name) => sum + statSync(`/dev/shm/${name}`).blocks * 512, 0)
            expect(committed).toBeLessThan(64 * 2 ** 20)

            yield* active.write("exit")
            const closed = (yield* passive.until("sessionClosed")).at(-1)
            const end =
              backing === "classic"
                ? { category: "ipc/transport", code: 2 }
                : { category: "ipc/session", code: SessionError.SessionFinished.code }
            expect(closed).toMatchObject(end)
            expect([yield* active.exit, yield* passive.exit]).toEqual([0, 0])
            for (const pool of pools) expect((yield* pool.usage).used).toBe(0)
            // A C++ server leaves the first pool of its app's arena for its next start to sweep.
            expect(namesOf(app).filter((name) => serverSide !== "C++" || !name.includes("_0_jem_"))).toEqual([])
          }),
        )
      },
    )
  }
}
