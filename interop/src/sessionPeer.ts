// Opens the session. From then on the two roles are alike: see Conversation.ts.
import * as Effect from "effect/Effect"
import * as Queue from "effect/Queue"
import { App, Session, SessionServer } from "effect-ipc"
import { converse } from "./Conversation.ts"
import { Hello } from "./peer.capnp.ts"
import { emit, errorMembers, type Peer, type Words } from "./script.ts"

const clientScript = (isShared: boolean): string =>
  "echo number=1 text=hello; echo number=2 text=descriptor fd=attached; echo number=3 bytes=70000 seed=3;" +
  `open number=4 text=extra; echo number=5 text=opened; ${isShared ? "lend number=6 text=sample; release;" : ""} end`

const describeApps = (args: Words): { readonly client: App.App; readonly server: App.ServerApp<typeof Hello> } => {
  const isServer = args.verb === "server"
  const otherExec = args.text("otherExec", process.argv0)
  const owner = { uid: process.geteuid!(), gid: process.getegid!() }
  const client = App.client({ ...owner, name: args.text("clientApp", "peerCli"), executable: otherExec })
  const server = App.server({
    ...owner,
    name: args.text("serverApp", "peerSrv"),
    // As in C++, only the server checks the other side's executable.
    clients: isServer ? [client] : undefined,
    runDirectory: args.text("runDir", "/tmp"),
    transport: args.choice("transport", "socket", {
      socket: "socket",
      "posix-mq": "posix-mq",
      "bipc-mq": "bipc-mq",
    } as const),
    backing: args.choice("backing", "heap", { heap: "heap", classic: "classic", jemalloc: "jemalloc" } as const),
    handles: args.flag("handles", true),
    metadata: Hello,
  })
  return { client, server }
}

const optionsOf = (args: Words): Session.Options<typeof Hello> => ({
  metadata: { number: args.bigint("number", 0n), text: args.text("text") },
  channels: args.number("channels", args.verb === "client" ? 1 : 0),
  acceptChannels: args.flag("passive", true),
  fastPath: args.flag("fast", true),
  // C++ closes a channel gracefully only on `end`.
  endOnClose: false,
})

const serve: Peer = Effect.fnUntraced(function* (args) {
  const outcomes = yield* Queue.unbounded<Effect.Effect<void, Error>>()
  const server = yield* SessionServer.make(describeApps(args).server, {
    ...optionsOf(args),
    arenaLimit: args.text("backing") === "classic" ? args.number("poolMi", 16) * 2 ** 20 : undefined,
    onRefused: (reason) => Effect.asVoid(Queue.offer(outcomes, emit("refused", errorMembers(reason)))),
  })
  yield* emit("listening", { pid: process.pid })
  for (let left = args.number("accepts", 1); left > 0; left--) {
    const accepted = Effect.map(server.accept, (session) => Effect.scoped(converse(session, args, "wait")))
    yield* Effect.scoped(Effect.flatten(Effect.raceFirst(Queue.take(outcomes), accepted)))
  }
})

const connect: Peer = Effect.fnUntraced(function* (args) {
  const { client, server } = describeApps(args)
  const session = yield* Session.connect(server, { ...optionsOf(args), as: client })
  yield* converse(session, args, clientScript(server.backing !== "heap"))
})

export const sessionPeer: Peer = (args) => (args.verb === "server" ? serve(args) : connect(args))
